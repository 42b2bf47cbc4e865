using System.Diagnostics;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// The postgres sink beside PostgreSQL's own subscription. Each applies the same backlog to a new database of a second server,
/// and the CPU time includes that server's.
/// </summary>
internal sealed class ReplicaWorkload(PostgresServer target, Backlog backlog, string[] tables, Func<TestDatabase, Task> prepare)
{
    private const string Orders = """
        create table orders (
            id bigint primary key, customer_id int, status text, total numeric(12, 2), paid bool,
            created_at timestamptz, ref uuid, note text, attrs jsonb)
        """;

    public static async Task RunAsync(PostgresServer source, long rows, int runs)
    {
        // By default the server may wait five seconds before it starts a subscription's worker.
        await using var target = await PostgresServer.StartAsync(
            "fsync = on", "max_wal_size = 8GB", "max_logical_replication_workers = 4", "wal_retrieve_retry_interval = 20ms");
        var inserts = await Backlog.OfOrdersAsync(source, rows);
        await new ReplicaWorkload(target, inserts, ["orders"], database => database.ExecuteAsync(Orders))
            .CompareAsync($"{inserts.Rows:N0} inserts", runs);

        var pgbench = await Backlog.OfPgbenchAsync(source, rows / 10);
        string[] pgbenchTables = ["pgbench_accounts", "pgbench_branches", "pgbench_tellers", "pgbench_history"];
        await new ReplicaWorkload(target, pgbench, pgbenchTables, database => database.PgbenchAsync("-iq", "-s", "4"))
            .CompareAsync($"{pgbench.Rows / 4:N0} pgbench transactions", runs);
    }

    private async Task CompareAsync(string title, int runs)
    {
        await Comparison.RunAsync(
            $"To another PostgreSQL: {title}",
            runs,
            backlog.On("a subscription", _ => MeasureAsync(SubscribeAsync)),
            backlog.On("cdc", source => MeasureAsync(copy => RunCdcAsync(source, copy))));
        await backlog.Database.DropSlotAsync(backlog.Base);
    }

    /// <summary>Refuses the figure unless the copy has exactly the source's rows.</summary>
    private async Task<Measurement> MeasureAsync(Func<TestDatabase, Task<Measurement>> apply)
    {
        var copy = await target.CreateDatabaseAsync();
        await prepare(copy);
        await copy.ExecuteAsync("checkpoint");
        var cpuBefore = await CpuSecondsAsync(copy);
        var result = await apply(copy);
        var serverCpu = await CpuSecondsAsync(copy) - cpuBefore;
        await Console.Error.WriteLineAsync($"  the target's server: {serverCpu:0.0} s CPU");
        foreach (var table in tables)
        {
            var digest = $"select concat(count(*), ' ', sum(hashtext(t::text))) from {table} t";
            if (await copy.ScalarAsync<string>(digest) != await backlog.Database.ScalarAsync<string>(digest))
                throw new InvalidOperationException($"The copy of {table} differs from the source.");
        }

        await target.Database().ExecuteAsync($"drop database {copy.Name} with (force)");
        return result with { CpuSeconds = result.CpuSeconds + serverCpu };
    }

    /// <summary>The sessions must have ended first, since the time of a process that ends meanwhile cannot be read.</summary>
    private async Task<double> CpuSecondsAsync(TestDatabase copy)
    {
        await target.Database().Until($"select not exists (select from pg_stat_activity where datname = '{copy.Name}')");
        return target.CpuSeconds();
    }

    private async Task<Measurement> SubscribeAsync(TestDatabase copy)
    {
        var clock = Stopwatch.StartNew();
        await copy.ExecuteAsync(
            $"create subscription contender connection '{backlog.Url}' publication cdc with (create_slot = false, copy_data = false)");

        // The worker reports a position only once it has applied all that came before.
        var isDone = $"select coalesce(bool_or(latest_end_lsn >= '{backlog.End}'), false) from pg_stat_subscription";
        await Wait.Until(() => target.Database().ScalarAsync<bool>(isDone), deadline: TimeSpan.FromMinutes(30));
        var seconds = clock.Elapsed.TotalSeconds;
        await copy.ExecuteAsync(
            "alter subscription contender disable", "alter subscription contender set (slot_name = none)", "drop subscription contender");
        return new Measurement(seconds, CpuSeconds: 0, PeakMegabytes: 0);
    }

    private static async Task<Measurement> RunCdcAsync(object source, TestDatabase copy)
    {
        using var cdc = new CdcProgram();
        cdc.Configure(new { source, sinks = new[] { new { type = "postgres", connection = copy.Url } } });
        var result = await Measurement.OfAsync(cdc.Executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
        await copy.ExecuteAsync("select pg_replication_origin_drop(roname) from pg_replication_origin");
        return result;
    }
}
