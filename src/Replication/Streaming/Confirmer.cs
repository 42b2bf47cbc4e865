using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Streaming;

/// <summary>Confirms to the server the position that the ledger allows, so that the server can free the WAL before it.</summary>
/// <param name="database">The server.</param>
/// <param name="stream">The slot's stream.</param>
/// <param name="slot">The slot's name.</param>
/// <param name="checkpointer">Says what is confirmable.</param>
/// <param name="logger">Gets the wire trace.</param>
internal sealed class Confirmer(SourceDatabase database, ReplicationStream stream, string slot, Checkpointer checkpointer, ILogger logger)
{
    private static readonly TimeSpan FinalTimeout = TimeSpan.FromSeconds(5);

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await checkpointer.Saved.WaitUntilAsync(() => checkpointer.Confirmable > stream.Confirmed, cancellationToken);
            try
            {
                await SendAsync(cancellationToken);
            }
            catch (Exception e) when (ErrorPolicy.IsTransient(e))
            {
                // The stream is gone. Its reader reports the cause, so nothing is reported here.
                await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);
            }
        }
    }

    /// <summary>
    /// Sends the last position, and checks in the slot that it arrived. Npgsql reports no failure to send, and sends nothing
    /// when it closes.
    /// </summary>
    public async Task<Lsn> FinishAsync(CancellationToken cancellationToken)
    {
        await checkpointer.SaveAsync();
        return await ConfirmAsync().WaitAsync(FinalTimeout, cancellationToken);

        async Task<Lsn> ConfirmAsync()
        {
            var backoff = new Backoff(TimeSpan.FromMilliseconds(2), TimeSpan.FromMilliseconds(200));
            while (true)
            {
                var sent = await SendAsync(cancellationToken);
                var found = await SlotInfo.FindAsync(database, slot, cancellationToken);
                if (found?.Confirmed >= sent)
                    return sent;
                await Task.Delay(backoff.Next(), cancellationToken);
            }
        }
    }

    private async Task<Lsn> SendAsync(CancellationToken cancellationToken)
    {
        var position = checkpointer.Confirmable;
        await stream.ConfirmAsync(position, cancellationToken);
        logger.Confirmed(position);
        return position;
    }
}
