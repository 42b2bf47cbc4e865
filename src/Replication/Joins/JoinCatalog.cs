using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;

namespace CdcService.Replication.Joins;

/// <summary>What the catalog says about joining some tables: their foreign keys, their indexes and the names of their types.</summary>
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
        var typeNames = await database.QueryAsync(
            "select oid, format_type(oid, -1) from unnest($1) oid", [types], row => (row.GetOid(0), row.GetString(1)), cancellationToken);
        return new JoinCatalog { _foreignKeys = foreignKeys, _indexes = indexes, _typeNames = typeNames.ToDictionary() };
    }

    public string TypeOf(Column column) => _typeNames[column.TypeOid];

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
