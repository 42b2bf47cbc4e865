using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>The way out of a gap: forgets the position, so that the next run makes a new slot and a new snapshot. Or the way out altogether.</summary>
internal static class StartOver
{
    public static Task RunAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken) => WithoutSlotAsync(options, logger, async (store, database, publications, token) =>
    {
        await publications.DropIfIncompleteAsync(database, token);

        // The document of tables stays. It tells the next run which sinks have rows that must be cleared.
        await store.DeleteAsync(SavedCatalog.Name);
        await store.DeleteAsync(SavedState.Name);
    }, cancellationToken);

    /// <summary>Removes the slot, the state and the service's own publications, and returns the names of those.</summary>
    public static async Task<List<string>> TearDownAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        List<string> dropped = [];
        await WithoutSlotAsync(options, logger, async (store, database, publications, token) =>
        {
            dropped = database.Server.IsStandby ? [] : await publications.DropAsync(database, token);
            await store.EraseAsync();
        }, cancellationToken);
        return dropped;
    }

    private static async Task WithoutSlotAsync(PipelineOptions options, ILogger logger, Func<StateStore, SourceDatabase, Publications, CancellationToken, Task> then, CancellationToken cancellationToken)
    {
        await using var store = StateStore.For(options);
        if (!await store.TryAcquireAsync(cancellationToken))
            throw new CdcException(CdcErrorKind.Failure, $"A running cdc holds {store}. Stop it, and any that stands by, first.");

        await TaskGroup.RunAsync(
            async token =>
            {
                await using var database = await SourceDatabase.ConnectAsync(options.Source.Connection, token);
                await DropSlotAsync(database, options.Source.Slot, token);
                await then(store, database, new Publications(options.Source, new Notices(logger)), token);
            },
            [store.HoldAsync],
            cancellationToken);
    }

    private static async Task DropSlotAsync(SourceDatabase database, string name, CancellationToken cancellationToken)
    {
        // The server process of a service that has just stopped may take a moment to go.
        var slot = await SlotInfo.FindAsync(database, name, cancellationToken);
        for (var attempt = 0; slot?.ActivePid is not null && attempt < 20; attempt++)
        {
            await Task.Delay(100, cancellationToken);
            slot = await SlotInfo.FindAsync(database, name, cancellationToken);
        }

        if (slot is null)
            return;
        slot.RequireUsableFrom(database.Server.Database);
        if (slot.ActivePid is { } pid)
            throw new CdcException(CdcErrorKind.Failure, $"The slot \"{name}\" is in use by the server process {pid}. Stop that client first.");
        await using var client = await ReplicationClient.ConnectAsync(database, cancellationToken);
        await client.DropSlotAsync(name, cancellationToken);
    }
}
