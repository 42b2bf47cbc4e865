using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using CdcService.Shared;

namespace CdcService.Replication.Diagnosis;

/// <summary>Checks a set-up from end to end, and changes nothing.</summary>
internal static class Doctor
{
    public static async Task<List<Finding>> RunAsync(PipelineOptions options, CancellationToken cancellationToken)
    {
        // The sinks are reached in the background, while the state and the source are checked here.
        var sinks = options.Sinks.Select(sink => new SinkChecks(sink, cancellationToken)).ToList();
        sinks.ForEach(sink => sink.Start());
        var captured = new List<Table>();
        var findings = new List<Finding>();
        await using var store = options.OpenStateToRead();

        // If the saved state cannot be read, the source is still checked, against this empty state.
        var saved = await PipelineState.LoadAsync(new MemoryStateStore());
        findings.AddRange(await Finding.TryAsync("state", LoadStateAsync));
        findings.AddRange(await Finding.TryAsync("connection", () => CheckSourceAsync(options, saved, captured, cancellationToken)));
        foreach (var ofSink in await Task.WhenAll(sinks.Select(sink => sink.FinishAsync(captured, saved, options.Source.Slot))))
            findings.AddRange(ofSink);
        return findings;

        async Task<IEnumerable<Finding>> LoadStateAsync()
        {
            await RequireUsableStateAsync(options, cancellationToken);
            saved = await PipelineState.LoadAsync(store);
            var found = saved.LastSaved is null ? $"Nothing is saved yet in {store}." : $"The checkpoints are in {store}.";
            return [new("state", Verdict.Ok, found)];
        }
    }

    private static async Task<IEnumerable<Finding>> CheckSourceAsync(
        PipelineOptions options, PipelineState saved, List<Table> captured, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
        var server = new ServerChecks(options, database, saved, cancellationToken);
        var tables = new TableChecks(options, database, saved, cancellationToken);
        return
        [
            new("connection", Verdict.Ok, $"Connected to {database.Server.Database} on {database.Address} as {database.Server.Role}."),
            .. await Finding.TryAsync("server", server.SettingsAsync),
            .. await Finding.TryAsync("replication", server.ReplicationAsync),
            .. await Finding.TryAsync("owner", server.OwnerAsync),
            .. await Finding.TryAsync("slot", server.SlotAsync),
            .. await Finding.TryAsync("synchronous", server.SynchronousAsync),
            .. await Finding.TryAsync("feedback", server.FeedbackAsync),
            .. await Finding.TryAsync("publication", tables.PublicationAsync),
            .. await Finding.TryAsync("tables", () => tables.TablesAsync(captured)),
            .. await Finding.TryAsync("ddl_trigger", tables.DdlTriggerAsync),
        ];
    }

    private static async Task RequireUsableStateAsync(PipelineOptions options, CancellationToken cancellationToken)
    {
        Disk.RequireWritable(options.SpoolPath);
        if (options.StateConnection is not { } text)
        {
            Disk.RequireWritable(options.StateDirectory);
            return;
        }

        await using var database = await SourceDatabase.ConnectAsync(text, cancellationToken);
        if (database.Server.IsStandby)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"state.connection leads to the standby {database.Address}, which cannot be written. Give it a primary.");
        }

        await using var connection = await database.OpenAsync(cancellationToken);
        var table = new OwnTable(options.StateTable);
        await table.RequireUsableAsync(connection, ["SELECT", "INSERT", "UPDATE", "DELETE"], cancellationToken);
    }
}
