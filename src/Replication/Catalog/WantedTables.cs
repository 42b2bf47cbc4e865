using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Catalog;

/// <summary>The tables that the configuration asks for, with warnings about what cannot be captured of them.</summary>
internal sealed class WantedTables(SourceOptions source, WarningLog warnings, TableCatalog? catalog)
{
    private readonly TableFilter _filter = new(source.Tables);

    public Task<List<CandidateTable>> CandidatesAsync(SourceDatabase database, uint[]? scope, CancellationToken cancellationToken) =>
        CandidateTable.ListAsync(database, source, scope, catalog, warnings, cancellationToken);

    /// <summary>
    /// Gives a renamed table the filter that matches one of its former names. An existing publication keeps that filter
    /// by itself, but a publication that is created anew must be given it.
    /// </summary>
    public async Task<CandidateTable> WithFormerFilterAsync(
        SourceDatabase database, CandidateTable table, CancellationToken cancellationToken)
    {
        if (table.Filter is not null)
            return table;
        var former = source.Filters.Find(filter => catalog?.NamesOf(table.Oid).Any(filter.Matches) == true);
        if (former is null)
            return table;
        return table with { Filter = former, FilterHarm = await former.HarmAsync(database, table, cancellationToken) };
    }

    public async Task<List<CandidateTable>> ListAsync(SourceDatabase database, uint[]? scope, CancellationToken cancellationToken)
    {
        var tables = await CandidatesAsync(database, scope, cancellationToken);
        foreach (var table in tables)
        {
            if (table.UnloggedPartition is { } unlogged)
            {
                warnings.Once($"{unlogged} is unlogged, so its changes cannot be captured. "
                    + $"To capture them: ALTER TABLE {unlogged} SET LOGGED;");
            }

            if (table is { HasDeferrableKey: true, WithoutIdentity: null })
            {
                warnings.Once($"{table} has a deferrable primary key. "
                    + "A statement that passes keys from row to row can make keyed sinks lose rows; cdc verify --repair restores them.");
            }

            if (table is { IsLogged: true, WithoutIdentity: { } culprit })
                warnings.Once(WhyOnlyInserts(table, culprit, database.Server.Version));
        }

        tables.RemoveAll(table => !table.IsLogged);
        for (var i = 0; i < tables.Count; i++)
            tables[i] = await WithFilterAsync(database, tables[i], cancellationToken);
        return tables;
    }

    /// <summary>Warns of how a publication that the service cannot alter differs from <c>source.tables</c>.</summary>
    public async Task ReportDifferenceAsync(
        SourceDatabase database, PublicationSet publications, uint[]? scope, CancellationToken cancellationToken)
    {
        var tables = await PublishedTableReader.ListAsync(database, publications, scope, cancellationToken);

        // A publication without publish_via_partition_root lists a partitioned table as its partitions.
        var published = await database.QueryAsync(
            "select nspname::text, relname::text, coalesce(pg_partition_root(c.oid)::oid, c.oid), c.oid "
            + "from pg_class c join pg_namespace n on n.oid = relnamespace where c.oid = any ($1)",
            [tables.ConvertAll(table => table.Oid).ToArray()],
            row => (Schema: row.GetString(0), Name: row.GetString(1), Root: row.GetOid(2), Oid: row.GetOid(3)),
            cancellationToken);
        await PublicationWarnings.OfRefusedWritesAsync(database, tables, warnings, cancellationToken);
        await PublicationWarnings.OfHarmfulFiltersAsync(database, publications, tables, warnings, cancellationToken);
        var candidates = await CandidatesAsync(database, scope, cancellationToken);
        var wanted = candidates.FindAll(table => table.IsLogged);
        if (source.Filters.Count > 0 && !publications.IsOwned)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"source.filters cannot be applied, since the publication \"{source.Publication}\" is not this service's. "
                + "Remove them, and set them in the publication.");
        }

        if (source.Filters.Count > 0)
        {
            warnings.Once("source.filters cannot be set on a standby, so the publication's filters are used as they are. "
                + "To change them, run cdc once against the primary.");
        }

        var why = publications.IsOwned ? "cannot be altered on a standby" : "is not this service's, so it is used as it is";
        var publishedOids = published.SelectMany(table => new[] { table.Root, table.Oid });
        foreach (var table in wanted.ExceptBy(publishedOids, table => table.Oid))
        {
            warnings.Once($"{table} matches source.tables and is not captured: the publication \"{source.Publication}\" {why}. "
                + $"To capture it: ALTER PUBLICATION {Sql.Identifier(source.Publication)} "
                + $"ADD TABLE {Sql.Identifier(table.Schema, table.Name)};");
        }

        var wantedOids = wanted.Select(table => table.Oid);
        var unwanted = published
            .Where(table => !_filter.Matches(table.Schema, table.Name))
            .ExceptBy(wantedOids, table => table.Root);
        foreach (var table in unwanted)
        {
            warnings.Once($"{table.Schema}.{table.Name} is captured and does not match source.tables: "
                + $"the publication \"{source.Publication}\" {why}.");
        }
    }

    private static string WhyOnlyInserts(CandidateTable table, string culprit, int version)
    {
        if (table.GeneratedInIdentity is not { } column)
        {
            return $"{table} has no replica identity, so only its inserts and truncates are captured. "
                + $"To capture updates and deletes, add a primary key, or: ALTER TABLE {culprit} REPLICA IDENTITY FULL;";
        }

        if (version >= 18)
        {
            return $"Only the inserts and truncates of {table} are captured: "
                + $"its FULL replica identity has the virtual generated column \"{column}\", which cannot be published. "
                + $"Make that column STORED or, with a primary key, run: ALTER TABLE {culprit} REPLICA IDENTITY DEFAULT;";
        }

        return $"Only the inserts and truncates of {table} are captured, without a key: "
            + $"its key has the generated column \"{column}\", which PostgreSQL sends only from 18 on. "
            + $"Give it a unique index of ordinary NOT NULL columns, and run: ALTER TABLE {culprit} REPLICA IDENTITY USING INDEX …;";
    }

    /// <summary>Gives a table the one entry of <c>source.filters</c> that matches it, or notes why none can be applied.</summary>
    private async Task<CandidateTable> WithFilterAsync(SourceDatabase database, CandidateTable table, CancellationToken cancellationToken)
    {
        var name = new TableName(table.Schema, table.Name);
        var matching = source.Filters.FindAll(filter => filter.Matches(name));
        if (matching.Count == 0)
            return table;
        table = table with { IsNamedByFilter = matching.Exists(filter => filter.IsFor(name)) };
        if (matching is not [var only])
            return table with { FilterMisfit = $"Several of source.filters match {table}. Give each table one." };
        try
        {
            return table with { Filter = only, FilterHarm = await only.HarmAsync(database, table, cancellationToken) };
        }
        catch (CdcException e) when (database.Server.Version >= 15)
        {
            return table with { FilterMisfit = e.Message };
        }
    }
}
