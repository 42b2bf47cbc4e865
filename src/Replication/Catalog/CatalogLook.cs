using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <param name="Name">The relation's name.</param>
/// <param name="Parent">The table that it is a partition of, or zero.</param>
/// <param name="RowType">The OID of the composite type of its rows.</param>
/// <param name="IsTable">If not, it only stands for a composite type.</param>
internal sealed record CatalogEntry(TableName Name, uint Parent, uint RowType, bool IsTable);

/// <param name="Stamps">For each relation and enum, a number that DDL on it changes.</param>
/// <param name="Relations">Every table and composite type, captured or not.</param>
internal sealed record CatalogStamps(Dictionary<uint, long> Stamps, Dictionary<uint, CatalogEntry> Relations)
{
    public uint RootOf(uint table)
    {
        while (Relations.GetValueOrDefault(table) is { Parent: not 0 and var parent })
            table = parent;
        return table;
    }
}

/// <summary>What <see cref="CatalogWatch"/> saw at one moment.</summary>
/// <param name="Snapshot">The text of a snapshot from just before. What it sees is in the look, and in anything that is read after it.</param>
/// <param name="Replayed">How far a standby had come then.</param>
/// <param name="Horizon">Every older transaction of this database had ended then.</param>
/// <param name="TablesSummary">It changes with any table or type.</param>
/// <param name="PublicationsSummary">It changes with the publications' options and schemas.</param>
/// <param name="Tables">Each table's stamp.</param>
internal sealed record CatalogLook(string Snapshot, Lsn Replayed, uint Horizon, string TablesSummary, string PublicationsSummary, CatalogStamps Tables)
{
    public CatalogLook? Previous { get; init; }

    public Visibility Visibility => new(Snapshot);

    /// <summary>The tables that must be read again, as whole partition trees and with those that are gone. Null for all.</summary>
    /// <param name="published">They must be read again if a type that they use has changed.</param>
    /// <param name="unsettled">These are read again in any case.</param>
    public uint[]? Changed(IEnumerable<PublishedTable> published, IReadOnlyCollection<uint> unsettled)
    {
        if (Previous is null || Previous.PublicationsSummary != PublicationsSummary)
            return null;
        var before = Previous.Tables;
        if (ReferenceEquals(before, Tables) && unsettled.Count == 0)
            return [];
        var changed = KeysThatDiffer(before.Stamps, Tables.Stamps).Union(KeysThatDiffer(before.Relations, Tables.Relations)).ToHashSet();
        var types = changed.Select(oid => Tables.Relations.GetValueOrDefault(oid)?.RowType ?? oid).ToHashSet();
        changed.RemoveWhere(oid => !before.Relations.ContainsKey(oid) && !Tables.Relations.ContainsKey(oid));
        changed.UnionWith(published.Where(table => table.Types().Any(type => types.Contains(type.Oid))).Select(table => table.Oid));
        changed.UnionWith(unsettled);

        var roots = changed.Select(before.RootOf).Concat(changed).Select(Tables.RootOf).ToHashSet();
        return [.. changed.Union(Tables.Relations.Keys.Where(oid => roots.Contains(Tables.RootOf(oid))))];
    }

    /// <summary>Each table's OID by its quoted name.</summary>
    public Dictionary<string, uint> TablesByName() =>
        Tables.Relations.Where(entry => entry.Value.IsTable).ToDictionary(entry => entry.Value.Name.Quoted(), entry => entry.Key);

    private static IEnumerable<uint> KeysThatDiffer<T>(Dictionary<uint, T> before, Dictionary<uint, T> after) =>
        after.Where(entry => !before.TryGetValue(entry.Key, out var earlier) || !EqualityComparer<T>.Default.Equals(earlier, entry.Value))
            .Select(entry => entry.Key)
            .Concat(before.Keys.Where(oid => !after.ContainsKey(oid)));
}
