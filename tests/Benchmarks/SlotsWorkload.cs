using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>One source with two tables, read by one pipeline, and by two pipelines that each have a slot and one table.</summary>
internal static class SlotsWorkload
{
    private const string Schema = """
        create table even (id bigint primary key, total numeric(12, 2), created_at timestamptz, ref uuid, note text, attrs jsonb);
        create table odd (like even including all);
        create publication even for table even;
        create publication odd for table odd
        """;

    private const string Insert = """
        execute format($sql$
            insert into %I select g, g / 100.0, now(), md5(g::text)::uuid, repeat(md5(g::text), 2), jsonb_build_object('qty', g)
            from generate_series(%s, %s) g $sql$, (array['even', 'odd'])[1 + t % 2], t * 100, t * 100 + 99)
        """;

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        var backlog = await Backlog.OfAsync(server, Schema, Insert, transactions: rows / 200 * 2, rowsEach: 100);
        await Comparison.RunAsync(
            $"Backlog of {backlog.Rows:N0} inserts into two tables, streamed to files",
            runs,
            backlog.Streaming("one slot", Output.File()),
            new Contender("two slots at once", backlog.Rows, () => ReadAsync(backlog, "even", "odd")),
            new Contender("one of those two alone", backlog.Rows / 2, () => ReadAsync(backlog, "even")));
        await backlog.Database.DropSlotAsync(backlog.Base);
    }

    private static async Task<Measurement> ReadAsync(Backlog backlog, params string[] tables)
    {
        foreach (var table in tables)
            await backlog.Database.ExecuteAsync($"select pg_copy_logical_replication_slot('{backlog.Base}', '{table}')");
        var before = backlog.ServerCpuSeconds();
        var sources = tables.Select(table => new
        {
            connection = backlog.Url,
            slot = table,
            publication = table,
            snapshot = "never",
            bulkReadSize = 0,
        });
        var results = await Task.WhenAll(sources.Select(source => Published.DeliverAsync(source, backlog.Rows / 2, Output.File())));
        foreach (var table in tables)
        {
            await backlog.Database.DropSlotAsync(table);
            await backlog.Database.ExecuteAsync($"drop publication if exists cdc_slot_{table}");
        }

        var seconds = results.Max(result => result.Seconds);
        return new Measurement(seconds, results.Sum(result => result.CpuSeconds), results.Sum(result => result.PeakMegabytes))
        {
            ServerCpuSeconds = backlog.ServerCpuSeconds() - before,
        };
    }
}
