using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using CdcService.Replication.Transactions;

namespace CdcService.Replication.Streaming;

/// <summary>A started stream, with the parts that read, watch and confirm it. <see cref="StreamFactory"/> opens one.</summary>
internal sealed class SlotStream(
    SourceDatabase database, ReplicationStream stream, TransactionAssembler assembler, BufferFiller filler, ConnectionWatchdog watchdog)
    : IDisposable
{
    public required Lsn Start { get; init; }

    public required ChangeReader Reader { get; init; }

    public required Confirmer Confirmer { get; init; }

    /// <summary>Runs <paramref name="main"/>, and ends it if the connection dies.</summary>
    public async Task RunAsync(Func<CancellationToken, Task> main, CancellationToken cancellationToken)
    {
        try
        {
            await TaskGroup.RunAsync(main, [Confirmer.RunAsync, watchdog.RunAsync, WatchStandbysAsync], cancellationToken);
        }
        catch
        {
            stream.Abort();
            throw;
        }

        Task WatchStandbysAsync(CancellationToken token) => SynchronousStandbys.WatchAsync(database, token);
    }

    public void Dispose()
    {
        filler.Dispose();
        assembler.Dispose();
    }
}
