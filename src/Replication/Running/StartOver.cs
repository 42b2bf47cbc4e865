using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>The way out of a gap: forgets the position, so that the next run makes a new slot and a new snapshot.</summary>
internal static class StartOver
{
    public static async Task RunAsync(PipelineOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        await using var store = StateStore.For(options);
        if (!await store.TryAcquireAsync(cancellationToken))
            throw new CdcException(CdcErrorKind.Failure, $"A running cdc holds {store}. Stop it, and any that stands by, first.");

        await TaskGroup.RunAsync(
            async token =>
            {
                await using var database = await SourceDatabase.ConnectAsync(options.Source.Connection, token);
                await DropSlotAsync(database, options.Source.Slot, token);
                await new Publications(options.Source, new Notices(logger)).DropIfIncompleteAsync(database, token);

                // The document of tables stays. It tells the next run which sinks have rows that must be cleared.
                await store.DeleteAsync(SavedCatalog.Name);
                await store.DeleteAsync(SavedState.Name);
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
