using System.Text.Json.Nodes;
using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Chaos;

/// <param name="Name">The name that the run prints.</param>
/// <param name="Inject">Causes the fault.</param>
/// <param name="Heals">
/// Whether the fault makes cdc send rows again. That could hide an earlier loss, so the sinks are checked before and after it.
/// </param>
/// <param name="MayLoseChanges">Whether cdc may report a gap after the fault.</param>
internal sealed record Fault(string Name, Func<Task> Inject, bool Heals = false, bool MayLoseChanges = false);

/// <summary>Crashes and outages, which lose nothing that cdc cannot put back.</summary>
internal sealed class Faults(Stage stage, Bank bank, Random random)
{
    public IReadOnlyList<Fault> All =>
    [
        new("kill -9", () => RestartServiceAsync(PosixSignalNumber.Kill)),
        new("kill -9", () => RestartServiceAsync(PosixSignalNumber.Kill)),
        new("SIGTERM", () => RestartServiceAsync(PosixSignalNumber.Terminate)),
        new("server crash", () => RestartServerAsync("immediate")),
        new("server restart", () => RestartServerAsync("fast")),
        new("connections cut", () => Now(stage.Proxy.Cut)),
        new("connections frozen", FreezeAsync),
        new("Kafka errors", () => Now(FailProduceRequests)),
        new("Kafka outage", () => KafkaOutageAsync(thenKill: false)),
        new("Kafka outage and kill -9", () => KafkaOutageAsync(thenKill: true)),
        new("backfill", BackfillAsync),
        .. stage.Destinations.Select(CrashOf),
    ];

    /// <summary>
    /// Imitates a service that confirmed too early and then crashed: it moves the slot and the checkpoints past changes
    /// that no sink has.
    /// </summary>
    public async Task ConfirmEarlyAsync()
    {
        await stage.EndServiceAsync(PosixSignalNumber.Kill);
        await LoadAsync(20);
        await stage.Database.Until("select not active from pg_replication_slots where slot_name = 'cdc'");
        var lsn = await stage.Database.ScalarAsync<string>(
            "select end_lsn::text from pg_replication_slot_advance('cdc', pg_current_wal_flush_lsn())");
        var path = stage.Cdc.Directory[".cdc/state.json"];
        var state = JsonNode.Parse(await File.ReadAllTextAsync(path))!;
        foreach (var (_, checkpoint) in state["checkpoints"]!.AsObject())
            checkpoint!["resume"] = lsn;
        await File.WriteAllTextAsync(path, state.ToJsonString());
        stage.StartService();
    }

    private static Task Now(Action action)
    {
        action();
        return Task.CompletedTask;
    }

    private Fault CrashOf(IDestination destination) => new(
        $"{destination.Name} killed{(destination.IsVolatile ? " and emptied" : "")}",
        () => destination.CrashAsync(() => LoadAsync(random.Next(40))),
        Heals: destination.IsVolatile);

    private Task LoadAsync(int transactions)
    {
        var goal = bank.Commits + transactions;
        return Wait.Until(() => bank.Commits >= goal);
    }

    private async Task RestartServiceAsync(PosixSignalNumber signal)
    {
        await stage.EndServiceAsync(signal);
        await LoadAsync(random.Next(10));
        stage.StartService();
    }

    private async Task RestartServerAsync(string mode)
    {
        await stage.Database.Server.StopAsync(mode);
        await stage.Database.Server.StartAgainAsync();
    }

    // The frozen connections are cut in the end, as the server's own timeout would do, and only once the service has got past them.
    private async Task FreezeAsync()
    {
        stage.Proxy.FreezeAfter(random.Next(2000));
        await Wait.Until(() => stage.Proxy.HasFrozen);
        await stage.ProgressAsync(50_000);
        stage.Proxy.Cut();
    }

    private void FailProduceRequests()
    {
        ErrorCode[] errors =
        [
            ErrorCode.NotEnoughReplicas, ErrorCode.RequestTimedOut, ErrorCode.NotLeaderForPartition, ErrorCode.TopicAuthorizationFailed,
        ];
        stage.Kafka.FailProduceRequests(random.GetItems(errors, 2));
    }

    private async Task KafkaOutageAsync(bool thenKill)
    {
        stage.Kafka.SetDown();
        await LoadAsync(random.Next(20, 100));
        if (thenKill)
            await RestartServiceAsync(PosixSignalNumber.Kill);
        stage.Kafka.SetUp();
    }

    private async Task BackfillAsync()
    {
        using var command = stage.Cdc.Start("backfill", "accounts");
        await command.SucceedAsync();
    }
}
