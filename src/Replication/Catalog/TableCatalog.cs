using System.Collections.Concurrent;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication;

/// <summary>What a Relation message leaves out. It is kept in the state, since a backlog may outlive the table.</summary>
/// <param name="PrimaryKeys">The column names of each primary key that the table has been seen with, oldest first.</param>
/// <param name="LogsWholeRows">For a partitioned table, whether every partition has a FULL identity. Otherwise null.</param>
/// <param name="IsOwn">Whether it is an <see cref="OwnTable"/>.</param>
internal sealed record TableFacts(string[][] PrimaryKeys, bool? LogsWholeRows, bool IsOwn = false);

/// <summary>Turns Relation messages into <see cref="Table"/>s, with the help of the server's catalog and the memory of it.</summary>
internal sealed class TableCatalog(TypeCatalog types, IEnumerable<KeyValuePair<uint, TableFacts>> remembered)
{
    private const string Query = $"""
        with recursive {PartitionTree.Sql}
        select c.oid,
               array(select a.attname::text from pg_constraint p join pg_attribute a on a.attrelid = c.oid and a.attnum = any (p.conkey)
                     where p.conrelid = c.oid and p.contype = 'p' order by a.attnum),
               (select bool_and(leaf.relreplident = 'f') from tree join pg_class leaf on leaf.oid = tree.member
                where tree.root = c.oid and leaf.relkind = 'r' and c.relkind = 'p'),
               {OwnTable.IsOwnSql}
        from pg_class c where c.oid = any ($1)
        """;

    private readonly ConcurrentDictionary<uint, TableFacts> _facts = new(remembered);

    /// <summary>Raised when something worth saving was learnt.</summary>
    public event Action? Changed;

    /// <summary>Raised with a table's OID and the quoted name that the stream gives it.</summary>
    public event Action<uint, string>? Named;

    public TypeCatalog Types => types;

    public Dictionary<uint, TableFacts> Facts() => new(_facts);

    public async Task LoadAsync(SourceDatabase database, uint[] oids, CancellationToken cancellationToken)
    {
        var rows = await database.QueryAsync(
            Query,
            [oids],
            row => (Oid: row.GetOid(0), Key: row.GetFieldValue<string[]>(1), LogsWholeRows: row.GetFieldValue<bool?>(2), IsOwn: row.GetBoolean(3)),
            cancellationToken);
        foreach (var (oid, key, logsWholeRows, isOwn) in rows)
        {
            var known = _facts.GetValueOrDefault(oid);
            if (known is not null && (known.LogsWholeRows, known.IsOwn) == (logsWholeRows, isOwn) && known.PrimaryKeys[^1].SequenceEqual(key))
                continue;
            _facts[oid] = new TableFacts([.. known?.PrimaryKeys.Where(earlier => !earlier.SequenceEqual(key)) ?? [], key], logsWholeRows, isOwn);
            Changed?.Invoke();
        }
    }

    /// <summary>Learns the tables' keys and types.</summary>
    public async Task LoadAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        await LoadAsync(database, tables.ConvertAll(table => table.Oid).ToArray(), cancellationToken);
        await types.LoadAsync(database, tables.SelectMany(table => table.Columns, (_, column) => column.Type).Distinct(), cancellationToken);
    }

    /// <summary>Brings a relation's <see cref="Relation.Table"/> up to date for a transaction.</summary>
    public async ValueTask ResolveAsync(SourceDatabase database, Relation relation, Transaction transaction, CancellationToken cancellationToken)
    {
        var typeOids = relation.Message.Columns.Select(column => column.TypeOid).Distinct().ToArray();
        if (relation.Table is null || (relation.Layouts.Length > 0 && transaction.CommitLsn >= relation.TypesReadAt))
        {
            // What the transaction itself created is not in the catalog until the transaction is visible.
            if (!typeOids.All(types.Knows) || !_facts.ContainsKey(relation.Message.RelationId))
                await Visibility.WaitForAsync(database, [transaction.Xid], cancellationToken);
            if (relation.Table is null)
                await LoadAsync(database, new[] { relation.Message.RelationId }, cancellationToken);
            if (!typeOids.All(types.Knows) || typeOids.SelectMany(types.CompositesIn).Any())
                relation.TypesReadAt = await types.LoadAsync(database, typeOids, cancellationToken);
        }

        var layouts = typeOids.SelectMany(types.CompositesIn).SelectMany(type => new[] { TypeCatalog.LayoutAt(type, transaction), type.Layouts[^1] }).ToArray();
        if (relation.Table is null)
            Named?.Invoke(relation.Message.RelationId, Sql.Identifier(relation.Message.Schema, relation.Message.Name));
        if (relation.Table is null || !layouts.SequenceEqual(relation.Layouts))
        {
            relation.Layouts = layouts;
            var facts = _facts.GetValueOrDefault(relation.Message.RelationId);
            (relation.LogsWholeRows, relation.IsOwnTable) = (facts?.LogsWholeRows, facts?.IsOwn == true);
            relation.Table = Describe(relation.Message, relation.TypeNames, transaction);
        }
    }

    /// <summary>The table for rows that are read now.</summary>
    public Table Describe(PublishedTable table) => Describe(table.AsRelation(), new Dictionary<uint, TypeMessage>(), transaction: null);

    private Table Describe(RelationMessage message, IReadOnlyDictionary<uint, TypeMessage> typeNames, Transaction? transaction)
    {
        var columns = message.Columns.Select((column, index) =>
        {
            // Of a type that was dropped before it was ever seen, only the name in the stream is left.
            var name = types.NameOf(column.TypeOid);
            var sent = typeNames.GetValueOrDefault(column.TypeOid);
            var type = name is not null ? types.Converter(column.TypeOid, transaction) : PgType.Named(sent.Schema, sent.Name);
            return new Column(index, column.Name, column.TypeOid, column.TypeModifier, name ?? sent.Name ?? "unknown", type);
        }).ToArray();
        return new Table(message.RelationId, message.Schema, message.Name, message.Identity, columns, KeyOf(message, columns));
    }

    private Column[] KeyOf(RelationMessage message, Column[] columns)
    {
        Column[] identity = message.Identity == ReplicaIdentity.Full ? [] : Array.FindAll(columns, column => message.Columns[column.Index].IsIdentity);
        if ((message.Identity == ReplicaIdentity.Default && identity.Length > 0) || _facts.GetValueOrDefault(message.RelationId) is not { } facts)
            return identity;

        // A change from before a key column was renamed still has the old name.
        var names = facts.PrimaryKeys.LastOrDefault(key => key.All(name => columns.Any(column => column.Name == name)), []);
        var primary = Array.FindAll(columns, column => names.Contains(column.Name));

        // A delete carries only the identity, so a primary key outside the identity index could not name the row.
        return primary.Length > 0 && (identity.Length == 0 || primary.All(identity.Contains)) ? primary : identity;
    }
}
