using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;

namespace CdcService.Replication.Ownership;

/// <summary>
/// Masks and filters follow a table or column through renames, by the names that it was seen with. This class carries those
/// names through the loss of a slot, a state or a cluster. Without them, the masks and filters would stop applying.
/// </summary>
internal static class NameMemory
{
    /// <summary>
    /// Collects the names of the tables that a rule, a filter or an exclusion is for, and of the columns that a rule
    /// names. The result has nothing else of their metadata.
    /// </summary>
    public static Dictionary<uint, TableMetadata> Of(TableCatalog catalog, PipelineOptions options)
    {
        var rules = options.Sinks.SelectMany(sink => sink.Rules.Tables).ToList();
        var lists = options.Sinks
            .Select(sink => sink.Filter)
            .OfType<TableFilter>()
            .Append(new TableFilter(options.Source.Tables))
            .ToList();
        var memory = new Dictionary<uint, TableMetadata>();
        foreach (var (oid, metadata) in catalog.Metadata().OrderBy(table => table.Key))
        {
            var own = rules.FindAll(rule => metadata.Names.Any(name => rule.Filter.Matches(name.Schema, name.Name)));
            if (own.Count == 0 && !metadata.Names.Any(IsExcludedOrFiltered))
                continue;
            var named = own.SelectMany(rule => rule.NamedColumns).ToHashSet();
            var columns = metadata.Columns.Where(column => named.Contains(column.Name) || named.Overlaps(column.FormerNames ?? []));
            memory[oid] = NamesOnly(metadata with { Partitions = [] }, columns);
        }

        return memory;

        bool IsExcludedOrFiltered(TableName name) =>
            lists.Exists(list => list.ExcludesByName(name)) || options.Source.Filters.Exists(filter => filter.Matches(name));
    }

    /// <summary>Makes the catalog forget all but the remembered names, and gives each to the table that it now belongs to.</summary>
    public static async Task RestoreAsync(
        TableCatalog catalog,
        Dictionary<uint, TableMetadata> remembered,
        SourceDatabase database,
        bool isSameCluster,
        CancellationToken cancellationToken)
    {
        var tables = await database.QueryAsync(
            """
            select c.oid, nspname::text, relname::text,
              array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0 order by attnum)
            from pg_class c join pg_namespace n on n.oid = relnamespace where relkind in ('r', 'p') and c.oid >= 16384
            """,
            [],
            row => (Oid: row.GetOid(0), Name: new TableName(row.GetString(1), row.GetString(2)), Columns: row.GetFieldValue<string[]>(3)),
            cancellationToken);
        var byName = remembered.Values
            .SelectMany(metadata => metadata.Names, (metadata, name) => (metadata, name))
            .ToLookup(pair => pair.name, pair => pair.metadata);
        var restored = new Dictionary<uint, TableMetadata>();
        foreach (var (oid, name, columns) in tables)
        {
            if (!remembered.TryGetValue(oid, out var same))
                continue;

            // pg_upgrade keeps OIDs and column numbers. A dump does not, and then an OID may be any table's. So in another
            // cluster the OID counts only if a remembered column still has its name and number.
            if (isSameCluster || same.Columns.Any(column => columns.ElementAtOrDefault(column.Number - 1) == column.Name))
                restored[oid] = NamesOnly(same, same.Columns);
        }

        // The tables that were not found by OID are matched by name, and so are their columns.
        var placed = restored.Keys.Select(oid => remembered[oid]).ToList();
        foreach (var (oid, name, columns) in tables.Where(table => !restored.ContainsKey(table.Oid)))
        {
            if (byName[name].LastOrDefault(metadata => !placed.Contains(metadata)) is not { } namesake)
                continue;
            var renumbered = namesake.Columns
                .Select(column => column with { Number = (short)(Array.IndexOf(columns, column.Name) + 1) })
                .Where(column => column.Number > 0);
            restored[oid] = NamesOnly(namesake with { Partitions = [] }, renumbered);
        }

        catalog.StartOver(restored);
    }

    private static TableMetadata NamesOnly(TableMetadata metadata, IEnumerable<ColumnMetadata> columns)
    {
        var bareColumns = columns.Select(column =>
            new ColumnMetadata(column.Number, column.Name, IsNotNull: false, Default: null, KeyOrdinal: 0, column.FormerNames));
        return new TableMetadata(
            PrimaryKeys: [[]], LogsWholeRows: null, IsOwn: false, [.. bareColumns], metadata.Names, metadata.Partitions);
    }
}
