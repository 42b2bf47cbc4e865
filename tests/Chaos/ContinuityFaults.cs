using System.Text.Json.Nodes;
using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>
/// What operators and failovers do to a pipeline: its stores, its state and its source are deleted, restored or replaced.
/// </summary>
internal sealed class ContinuityFaults(Stage stage, Inspector inspector, Random random)
{
    public IReadOnlyList<Fault> All =>
    [
        new("SQLite deleted or restored", () => LoseFilesAsync("search.db"), Heals: true),
        .. stage.Search is null ? [] : new Fault[] { new("OpenSearch index deleted or restored", LoseIndexAsync, Heals: true) },
        new("audit log deleted or restored", () => LoseFilesAsync("audit"), Heals: true, MayLoseChanges: true),
        new("state lost", LoseStateAsync, Heals: true),
        new("second pipeline", SecondPipelineAsync),
        new("promotion without lag", PromoteWithoutLagAsync),
        new("promotion or restore with lag", LoseLogAsync, Heals: true, MayLoseChanges: true),
        new("active instance frozen", FreezeInstanceAsync, Heals: true),
    ];

    private PostgresServer Server => stage.Database.Server;

    private bool Toss() => random.Next(2) == 0;

    private async Task LoseFilesAsync(string name)
    {
        var path = stage.Cdc.Directory[name];
        Func<Task> damage = () => Task.Run(() => FileBackup.Delete(path));
        if (Toss())
        {
            await stage.EndServiceAsync(PosixSignalNumber.Terminate);
            damage = await FileBackup.TakeAsync(path);
            stage.StartService();
            await stage.ProgressAsync(20_000);
        }

        // A directory cannot be removed in one step, so the service is always stopped while the audit log is damaged.
        await DamageAsync(damage, whileRunning: name != "audit" && Toss());
        if (name == "audit")
            inspector.ForgetAudit();
    }

    private async Task LoseIndexAsync()
    {
        var index = $"{stage.IndexPrefix}-{(Toss() ? "accounts" : "transfers")}";
        var damage = Toss() ? await stage.Search!.BackUpAsync(index) : () => stage.Search!.SendAsync(HttpMethod.Delete, index);
        await stage.ProgressAsync(20_000);
        await DamageAsync(damage, whileRunning: Toss());
    }

    private Task LoseStateAsync()
    {
        return DamageAsync(DeleteStateAsync, whileRunning: false);

        Task DeleteStateAsync() => stage.StateInDatabase
            ? stage.Database.ExecuteAsync("drop table cdc.state")
            : Task.Run(() => FileBackup.Delete(stage.Cdc.Directory[".cdc"]));
    }

    private async Task DamageAsync(Func<Task> damage, bool whileRunning)
    {
        if (!whileRunning)
            await stage.EndServiceAsync(Toss() ? PosixSignalNumber.Kill : PosixSignalNumber.Terminate);
        await damage();
        if (!whileRunning)
            stage.StartService();
    }

    private Task SecondPipelineAsync() => DamageAsync(
        async () =>
        {
            using var other = new CdcProgram();
            other.Configure(new
            {
                source = new { connection = stage.Database.Url, tables = "accounts" },
                sinks = new[] { new { type = "file", path = "other.jsonl" } },
            });
            var command = random.GetItems(["run --until-caught-up", "reset --yes", "resync --yes", "teardown --yes"], 1)[0];
            var (code, _, errors) = await other.RunAsync(command.Split(' '));
            if (code != 2)
                throw new InvalidOperationException($"A second pipeline's {command} gave the exit code {code}:\n{errors}");
        },
        whileRunning: Toss());

    /// <summary>The standby is a copy of the files, and so has the slot, as one with a failover slot does.</summary>
    private async Task PromoteWithoutLagAsync()
    {
        await using var standby = await Server.CopyAsync(asStandby: true, "hot_standby_feedback = on");
        await stage.ProgressAsync(20_000);
        await stage.Database.Until(
            "select exists (select from pg_stat_replication where application_name = 'standby' and state = 'streaming')");

        // A clean shutdown hands the standby all of the log.
        await Server.StopAsync();
        await standby.PromoteAsync();
        await Server.ReplaceWithAsync(standby);
    }

    private async Task LoseLogAsync()
    {
        var isPromoted = Toss();
        await using var behind = await Server.CopyAsync(asStandby: isPromoted);
        if (isPromoted)
            await behind.PromoteAsync();
        await stage.ProgressAsync(random.Next(1, 40_000));
        await DamageAsync(
            async () =>
            {
                await Server.ReplaceWithAsync(behind);

                // By the time that cdc sees the server, its log may have grown back to the length that it had before.
                await stage.Database.ExecuteAsync(Toss() ? "create temporary table filler (); select pg_switch_wal()" : "");
            },
            whileRunning: Toss());
    }

    /// <summary>
    /// With the state in a directory the lock does not expire, so the second instance only takes over when the first is killed.
    /// </summary>
    private async Task FreezeInstanceAsync()
    {
        var first = stage.Service;
        var second = stage.Cdc.Start("run");
        try
        {
            await second.LoggedAsync("Standing by");
            first.Send(PosixSignalNumber.Stop);
            if (stage.StateInDatabase)
            {
                await second.LoggedAsync("Taking over");
                var before = LastInKafka(await stage.State.ReadAsync("state"));
                await Wait.Until(async () => LastInKafka(await stage.State.ReadAsync("state")) != before);
            }

            var stoodBy = first.Errors.Split("Standing by").Length;
            first.Send(PosixSignalNumber.Continue);
            if (stage.StateInDatabase)
                await Wait.Until(() => first.Errors.Split("Standing by").Length > stoodBy);
            else
                await stage.ProgressAsync(1);
        }
        finally
        {
            await stage.HandOverAsync(second);
        }

        static string? LastInKafka(JsonNode? state) => (string?)state?["records"]!["kafka"]!["held"];
    }
}
