using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;

namespace CdcService.Replication.Joins;

/// <summary>What the catalog says about joining some tables: their foreign keys, indexes, types and collations.</summary>
internal sealed class JoinCatalog
{
    private const string ForeignKeysSql = """
        select conrelid, confrelid, conname::text,
               array(select attname::text from unnest(conkey) with ordinality k (number, place)
                     join pg_attribute on attrelid = conrelid and attnum = number order by place),
               array(select attname::text from unnest(confkey) with ordinality k (number, place)
                     join pg_attribute on attrelid = confrelid and attnum = number order by place)
        from pg_constraint where contype = 'f' and conrelid = any ($1) and confrelid = any ($1) order by 3
        """;

    // An expression has no name, and stands as an empty one.
    private const string IndexesSql = """
        select indrelid, indisunique and indimmediate,
               array(select coalesce(attname::text, '') from unnest(indkey[:indnkeyatts - 1]) with ordinality k (number, place)
                     left join pg_attribute on attrelid = indrelid and attnum = number order by place)
        from pg_index where indrelid = any ($1) and indisvalid and indpred is null
        """;

    private const string ColumnsSql = """
        select attrelid, attname::text, attgenerated <> '', nullif(nullif(attcollation, 0), 100)::regcollation::text
        from pg_attribute where attrelid = any ($1) and attnum > 0 and not attisdropped
        """;

    // A stored value need not meet its domain's present constraints, so values are cast to the base type.
    private const string TypeNamesSql = """
        with recursive chain (type, base) as (
            select oid, oid from unnest($1) oid
            union all
            select type, typbasetype from chain join pg_type on oid = base where typtype = 'd')
        select type, format_type(base, -1) from chain join pg_type on oid = base where typtype <> 'd'
        """;

    private List<(uint Table, string Name, bool IsGenerated, string? Collation)> _columns = [];
    private List<ForeignKey> _foreignKeys = [];
    private List<(uint Table, bool IsUnique, string[] Columns)> _indexes = [];
    private Dictionary<uint, string> _typeNames = [];

    public static async Task<JoinCatalog> ReadAsync(
        SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        uint[] oids = [.. tables.Select(table => table.Oid)];
        uint[] types = [.. tables.SelectMany(table => table.Columns, (_, column) => column.Type).Distinct()];
        var foreignKeys = await database.QueryAsync(
            ForeignKeysSql,
            [oids],
            row => new ForeignKey(row.GetOid(0), row.GetOid(1), row.GetFieldValue<string[]>(3), row.GetFieldValue<string[]>(4)),
            cancellationToken);
        var indexes = await database.QueryAsync(
            IndexesSql, [oids], row => (row.GetOid(0), row.GetBoolean(1), row.GetFieldValue<string[]>(2)), cancellationToken);
        var typeNames = await database.QueryAsync(TypeNamesSql, [types], row => (row.GetOid(0), row.GetString(1)), cancellationToken);
        var columns = await database.QueryAsync(
            ColumnsSql,
            [oids],
            row => (row.GetOid(0), row.GetString(1), row.GetBoolean(2), row.IsDBNull(3) ? null : row.GetString(3)),
            cancellationToken);
        return new() { _foreignKeys = foreignKeys, _indexes = indexes, _typeNames = typeNames.ToDictionary(), _columns = columns };
    }

    /// <summary>What follows <c>::</c> to make a literal compare as a node's column does: its type and its collation.</summary>
    public string TypeOf(JoinNode node, Column column)
    {
        var collation = _columns.Find(known => known.Table == node.Source.Oid && known.Name == column.Name).Collation;
        return collation is null ? _typeNames[column.TypeOid] : $"{_typeNames[column.TypeOid]} collate {collation}";
    }

    /// <summary>The names of a node's columns whose changes the stream may not show.</summary>
    public IEnumerable<string> UnseenColumns(JoinNode node) => _columns
        .Where(column => column.Table == node.Source.Oid && (column.IsGenerated || node.Table.Find(column.Name) is null))
        .Select(column => column.Name);

    /// <summary>Each way that a foreign key, in either direction, joins a table to its parent: pairs of their columns' names.</summary>
    public List<(string Own, string Parents)[]> JoinsBetween(uint table, uint parent)
    {
        var toParent = _foreignKeys.Where(key => (key.From, key.To) == (table, parent)).Select(key => key.Columns.Zip(key.Targets));
        var fromParent = _foreignKeys.Where(key => (key.From, key.To) == (parent, table)).Select(key => key.Targets.Zip(key.Columns));
        return [.. toParent.Concat(fromParent).Select(pairs => pairs.ToArray()).DistinctBy(pairs => string.Join('\0', pairs))];
    }

    public bool AreUnique(uint table, List<string> columns) =>
        _indexes.Exists(index => index.Table == table && index.IsUnique && Array.TrueForAll(index.Columns, columns.Contains));

    public bool AreIndexed(uint table, List<string> columns) =>
        _indexes.Exists(index => index.Table == table && columns.Contains(index.Columns[0]));

    private sealed record ForeignKey(uint From, uint To, string[] Columns, string[] Targets);
}
