using System.Security.Cryptography;
using System.Text;
using CdcService.Replication.Types;

namespace CdcService.Replication.Joins;

/// <summary>A document that has been fitted to the tables: its nodes, its SQL, and the table that sinks know it as.</summary>
internal sealed class DocumentPlan
{
    private const uint JsonOid = 114;

    private readonly JoinCatalog _joins;

    public DocumentPlan(List<JoinNode> nodes, JoinCatalog joins)
    {
        _joins = joins;
        Nodes = nodes;
        NodesByTable = nodes.ToLookup(node => node.Source.Oid);
        Sql = new DocumentSql(Root, joins);

        var columns = ColumnsOf(Root);
        var key = Array.FindAll(columns, column => Root.Table.Key.Any(own => own.Name == column.Name));
        Table = NewTable(columns, key);
        var keyAlone = key.Select((column, index) => At(index, column)).ToArray();
        KeyTable = NewTable(keyAlone, keyAlone);

        var shapes = nodes.Select(node => $"{node.Source.Oid} {string.Join(' ', node.Shown.Select(TypeOf))}");
        Signature = Convert.ToBase64String(SHA256.HashData(Encoding.UTF8.GetBytes($"{Sql.Render("true")} {string.Join(',', shapes)}")));

        static string TypeOf(Column column) => $"{column.TypeOid}/{column.DataType.Modifier}";
    }

    public IReadOnlyList<JoinNode> Nodes { get; }

    public ILookup<uint, JoinNode> NodesByTable { get; }

    public JoinNode Root => Nodes[0];

    public string Name => Root.Definition.Name;

    public DocumentSql Sql { get; }

    /// <summary>The root's columns, and a column of JSON for each member.</summary>
    public Table Table { get; }

    /// <summary>The same with only the key's columns.</summary>
    public Table KeyTable { get; }

    /// <summary>It changes when the same rows would give other documents.</summary>
    public string Signature { get; }

    /// <summary>A sentence for each join that must scan a table, to render a document or to find the documents of a row.</summary>
    public IEnumerable<string> UnindexedJoins()
    {
        var lookups = Nodes.Skip(1).SelectMany(node => new[]
        {
            (Node: node, Columns: node.Links.Select(link => link.Own.Name).ToList()),
            (Node: node.Parent!, Columns: node.Links.Select(link => link.Parents.Name).ToList()),
        });
        return lookups
            .Where(lookup => !_joins.AreIndexed(lookup.Node.Source.Oid, lookup.Columns))
            .Select(lookup => $"The document \"{Name}\" scans {lookup.Node} for each change, since no index has its join's columns. "
                + $"Run: CREATE INDEX ON {lookup.Node.Source.QuotedName()} ({string.Join(", ", lookup.Columns.Select(Quote))});")
            .Distinct();

        static string Quote(string name) => Primitives.Sql.Identifier(name);
    }

    private static Column At(int index, Column column) =>
        new(index, column.Name, column.TypeOid, column.DataType, column.Type, column.Metadata);

    private static Column[] ColumnsOf(JoinNode node)
    {
        var members = node.Members.Select(member =>
            new Column(0, member.Definition.Name, JsonOid, new DataType("json", -1) { Members = ColumnsOf(member) }, PgType.Json));
        return [.. node.Shown.Concat(members).Select((column, index) => At(index, column))];
    }

    /// <summary>Its OID comes from its name, from the top of the range, where the server's own are unlikely to be.</summary>
    private Table NewTable(Column[] columns, Column[] key)
    {
        var oid = uint.MaxValue - (BitConverter.ToUInt32(SHA256.HashData(Encoding.UTF8.GetBytes(Name))) >> 4);
        return new Table(oid, DocumentNode.Schema, Name, ReplicaIdentity.Default, columns, key)
        {
            KnownNames = [new(DocumentNode.Schema, Name)],
            IsDocument = true,
        };
    }
}
