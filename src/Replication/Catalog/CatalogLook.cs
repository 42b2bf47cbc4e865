using CdcService.Replication.Events;

namespace CdcService.Replication.Catalog;

/// <summary>A table or a composite type, as <c>pg_class</c> lists it.</summary>
/// <param name="Name">The relation's name.</param>
/// <param name="Parent">The table that it is a partition of, or zero.</param>
/// <param name="RowType">The OID of the composite type of its rows.</param>
/// <param name="IsTable">Whether it is a table. If not, the relation only stands for a composite type.</param>
internal sealed record CatalogEntry(TableName Name, uint Parent, uint RowType, bool IsTable);

/// <summary>The relations and enums of the database, in a form that shows which of them DDL has touched between two looks.</summary>
/// <param name="Stamps">For each relation and enum, a number that changes with any DDL on it.</param>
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
/// <param name="Snapshot">
/// The text of a snapshot that was taken just before the look. Each transaction that it sees is reflected in the look,
/// and in anything that is read later.
/// </param>
/// <param name="Replayed">On a standby, how far it had replayed the WAL at that moment.</param>
/// <param name="Horizon">An xid such that every older transaction of this database had ended at that moment.</param>
/// <param name="TablesSummary">A text that changes when any table or type does.</param>
/// <param name="PublicationsSummary">A text that changes when the publications' options or schemas do.</param>
/// <param name="Tables">Each table's stamp.</param>
internal sealed record CatalogLook(
    string Snapshot, Lsn Replayed, uint Horizon, string TablesSummary, string PublicationsSummary, CatalogStamps Tables)
{
    /// <summary>The last accepted look, which this one is compared with. Null if there was none.</summary>
    public CatalogLook? Previous { get; init; }

    public Visibility Visibility => new(Snapshot);

    /// <summary>
    /// Returns the tables that must be read again, as whole partition trees, including tables that were dropped.
    /// Null means that all must be.
    /// </summary>
    /// <param name="published">The published tables. Each is read again if a type that it uses has changed.</param>
    /// <param name="unsettled">The tables that are read again whether they have changed or not.</param>
    public uint[]? Changed(IEnumerable<PublishedTable> published, IReadOnlyCollection<uint> unsettled)
    {
        if (Previous is null || Previous.PublicationsSummary != PublicationsSummary)
            return null;
        var before = Previous.Tables;
        if (ReferenceEquals(before, Tables) && unsettled.Count == 0)
            return [];

        var changed = KeysThatDiffer(before.Stamps, Tables.Stamps)
            .Union(KeysThatDiffer(before.Relations, Tables.Relations))
            .ToHashSet();

        // A changed relation changes its row type. An OID that is no relation's is an enum's, and counts only as a type.
        var types = changed
            .Select(oid => Tables.Relations.GetValueOrDefault(oid)?.RowType ?? oid)
            .ToHashSet();
        changed.RemoveWhere(oid => !before.Relations.ContainsKey(oid) && !Tables.Relations.ContainsKey(oid));
        var usersOfTypes = published
            .Where(table => table.Types().Any(type => types.Contains(type.Oid)))
            .Select(table => table.Oid);
        changed.UnionWith(usersOfTypes);
        changed.UnionWith(unsettled);

        // A partition may have been attached or detached, so both its earlier tree and its present one are read.
        var earlierRoots = changed.Select(before.RootOf);
        var roots = earlierRoots
            .Concat(changed)
            .Select(Tables.RootOf)
            .ToHashSet();
        var treeMembers = Tables.Relations.Keys.Where(oid => roots.Contains(Tables.RootOf(oid)));
        return [.. changed.Union(treeMembers)];
    }

    /// <summary>Each table's OID by its quoted name.</summary>
    public Dictionary<string, uint> TablesByName() =>
        Tables.Relations
            .Where(entry => entry.Value.IsTable)
            .ToDictionary(entry => entry.Value.Name.Quoted(), entry => entry.Key);

    private static IEnumerable<uint> KeysThatDiffer<T>(Dictionary<uint, T> before, Dictionary<uint, T> after)
    {
        var addedOrAltered = after
            .Where(entry => !before.TryGetValue(entry.Key, out var earlier) || !EqualityComparer<T>.Default.Equals(earlier, entry.Value))
            .Select(entry => entry.Key);
        var removed = before.Keys.Where(oid => !after.ContainsKey(oid));
        return addedOrAltered.Concat(removed);
    }
}
