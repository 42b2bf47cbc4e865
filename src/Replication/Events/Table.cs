using System.Collections.Frozen;
using CdcService.Replication.Events;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>
/// A table as it was when a change was made. It is immutable and may be kept. A change of schema gives a new
/// instance, so per-table work can be cached by reference.
/// </summary>
public sealed class Table
{
    private const uint TextOid = 25;

    private FrozenDictionary<string, Column>? _byName;

    internal Table(uint oid, string schema, string name, ReplicaIdentity identity, Column[] columns, Column[] key)
    {
        Oid = oid;
        Schema = schema;
        Name = name;
        ReplicaIdentity = identity;
        AllColumns = columns;
        Key = key;
        Columns = columns.AsReadOnly();
        KeyColumns = key.AsReadOnly();
        NameBytes = schema.Length + name.Length + columns.Concat(key).Sum(column => column.JsonName.Length);
    }

    /// <summary>The table's OID. A table that is dropped and created again has a new one.</summary>
    public uint Oid { get; }

    /// <summary>The schema's name, unquoted.</summary>
    public string Schema { get; }

    /// <summary>The table's name, unquoted. A partition's rows carry the name of the root table.</summary>
    public string Name { get; }

    /// <summary>What updates and deletes tell of the old row.</summary>
    public ReplicaIdentity ReplicaIdentity { get; }

    /// <summary>The published columns, in the table's order.</summary>
    public IReadOnlyList<Column> Columns { get; }

    /// <summary>The primary key, else the identity index, in the table's order. Empty when there is neither.</summary>
    public IReadOnlyList<Column> KeyColumns { get; }

    /// <summary>Whether different rows may have the same key, because a rule drops a key column or masks it, unless by a hash.</summary>
    public bool MergesRows { get; internal init; }

    /// <summary>Each name that the table has been seen with.</summary>
    internal TableName[] KnownNames { get; init; } = [];

    /// <summary>The columns as they were last read from the catalog, which may have been after the change was made.</summary>
    internal ColumnMetadata[] PresentColumns { get; init; } = [];

    /// <summary>
    /// For a partitioned table, the OID of the partition whose first change this description was sent for. Zero if there is
    /// none. See <c>Relation.Partition</c>.
    /// </summary>
    internal uint Partition { get; init; }

    /// <summary>Whether a rule has masked or removed a key column, so that the key cannot be looked up in the source.</summary>
    internal bool HidesKey { get; init; }

    /// <summary>Whether this describes the table as one sink holds it, so that no rule or filter applies to it again.</summary>
    internal bool IsSinksOwn { get; init; }

    /// <summary>Whether its rows are joined documents, which cdc renders when it sends them.</summary>
    public bool IsDocument { get; internal init; }

    internal Column[] AllColumns { get; }

    internal Column[] Key { get; }

    /// <summary>About how many bytes of names each encoded event of this table repeats.</summary>
    internal int NameBytes { get; }

    /// <inheritdoc/>
    public override string ToString() => $"{Schema}.{Name}";

    /// <summary>Describes a table that only a sink still has. Its rows are known only by their keys, which are read as text.</summary>
    internal static Table Former(TableName name, IEnumerable<string> keyColumns)
    {
        Column[] key = [.. keyColumns.Select(TextColumn)];
        return new Table(0, name.Schema, name.Name, ReplicaIdentity.Default, key, key) { IsSinksOwn = true };

        static Column TextColumn(string column, int index) => new(index, column, TextOid, new DataType("text", -1), PgType.Text);
    }

    internal Column? Find(string name)
    {
        _byName ??= AllColumns.ToFrozenDictionary(column => column.Name);
        return _byName.GetValueOrDefault(name);
    }
}
