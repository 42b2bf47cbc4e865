using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.State;
using CdcService.Replication.Storage;
using CdcService.Shared;

namespace CdcService.Replication.Diagnosis;

/// <summary>Checks a set-up from end to end, and changes nothing.</summary>
internal static class Doctor
{
    private static readonly TimeSpan SinkTimeout = TimeSpan.FromSeconds(10);

    public static async Task<List<Finding>> RunAsync(PipelineOptions options, CancellationToken cancellationToken)
    {
        var sinks = Task.WhenAll(options.Sinks.Select(sink => Task.Run(() => CheckAsync(sink, cancellationToken), cancellationToken)));
        var findings = new List<Finding>();
        await using var store = options.OpenStateToRead();
        var saved = await PipelineState.LoadAsync(new MemoryStateStore());
        findings.AddRange(await Finding.TryAsync("state", async () =>
        {
            await RequireUsableStateAsync(options, cancellationToken);
            saved = await PipelineState.LoadAsync(store);
            return [new("state", Verdict.Ok, saved.LastSaved is null ? $"Nothing is saved yet in {store}." : $"The checkpoints are in {store}.")];
        }));
        findings.AddRange(await Finding.TryAsync("connection", async () =>
        {
            await using var database = await SourceDatabase.ConnectAsync(options.Source, cancellationToken);
            var (server, tables) = (new ServerChecks(options, database, saved, cancellationToken), new TableChecks(options, database, saved, cancellationToken));
            return
            [
                new("connection", Verdict.Ok, $"Connected to {database.Server.Database} on {database.Address} as {database.Server.Role}."),
                .. await Finding.TryAsync("server", server.SettingsAsync), .. await Finding.TryAsync("replication", server.ReplicationAsync), .. await Finding.TryAsync("owner", server.OwnerAsync),
                .. await Finding.TryAsync("slot", server.SlotAsync), .. await Finding.TryAsync("synchronous", server.SynchronousAsync),
                .. await Finding.TryAsync("feedback", server.FeedbackAsync),
                .. await Finding.TryAsync("publication", tables.PublicationAsync), .. await Finding.TryAsync("tables", tables.TablesAsync),
                .. await Finding.TryAsync("ddl_trigger", tables.DdlTriggerAsync),
            ];
        }));
        return [.. findings, .. (await sinks).SelectMany(found => found)];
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
            throw new CdcException(CdcErrorKind.Configuration, $"state.connection leads to the standby {database.Address}, which cannot be written. Give it a primary.");
        await using var connection = await database.OpenAsync(cancellationToken);
        await new OwnTable(options.StateTable).RequireUsableAsync(connection, ["SELECT", "INSERT", "UPDATE", "DELETE"], cancellationToken);
    }

    private static Task<IEnumerable<Finding>> CheckAsync(SinkRegistration sink, CancellationToken cancellationToken) => Finding.TryAsync($"sink {sink.Name}", async () =>
    {
        if (sink.Check is null)
            return [new($"sink {sink.Name}", Verdict.Ok, "It has nothing to check.")];
        using var patience = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        patience.CancelAfter(SinkTimeout);
        try
        {
            await sink.Check(patience.Token).WaitAsync(patience.Token);
        }
        catch (Exception e) when (e is not CdcException)
        {
            throw new IOException($"{(e is OperationCanceledException ? "It does not answer" : e.Message.TrimEnd('.'))}. Check the sink's settings, and that its destination is up.", e);
        }

        return [new($"sink {sink.Name}", Verdict.Ok, "It can be reached.")];
    });
}
