using System.Threading.Channels;
using CdcService.Replication.Backlogs;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Replication.Streaming;
using CdcService.Replication.Transactions;
using Microsoft.Extensions.Logging;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>
/// Reads a backlog in bulk before the stream starts, through the same assembler and routes. This is only a short cut:
/// whatever goes wrong, and wherever it stops, the stream starts after the changes that the routes already have.
/// </summary>
internal sealed class BulkReader(
    SourceDatabase database, PipelineOptions options, StreamFactory streams, Dispatcher dispatcher, SinkSet sinks,
    Checkpointer checkpointer, StopCondition stop, PipelineMonitor monitor, ILogger logger)
{
    /// <summary>The process id of the session's walsender, after which the copies of the slot are named.</summary>
    public required int SenderPid { get; init; }

    /// <summary>Records each transaction that is read, so that a backfill can wait until queries see it.</summary>
    public required RecentCommits Sent { get; init; }

    /// <summary>Says when the stream should take over, although the backlog is not yet read.</summary>
    public required MethodChooser Chooser { get; init; }

    private bool AreAllAttached => dispatcher.Routes.Count == options.Sinks.Count;

    public async Task RunAsync(IEnumerable<Func<CancellationToken, Task>> companions, CancellationToken cancellationToken)
    {
        if (!AreAllAttached)
            return;

        var start = dispatcher.Restart();
        var slot = new BulkSlot(database, options.Source);
        var end = await database.WalEndAsync(cancellationToken);
        var isLongEnough = Chooser.Preferred is null ? slot.IsVeryFarBehind(start.Resume, end) : slot.IsFarBehind(start.Resume, end);
        if (!isLongEnough || !await slot.AllowsBulkAsync(start.Resume, cancellationToken))
            return;

        monitor.Enter(PipelinePhase.Streaming);
        var megabytesBehind = (end.Value - start.Resume.Value) >> 20;
        logger.ReadingInBulk(megabytesBehind, start.Resume);
        try
        {
            using var reading = stop.ReadingOverOr(cancellationToken);
            await TaskGroup.RunAsync(token => ReadAsync(slot, start, token), companions, reading.Token);
            if (Chooser.Preferred == ReadingMethod.Stream)
                logger.BulkEnded("it may be the faster way on this server");
        }
        catch (Exception e) when (EndsOnlyBulkReading(e))
        {
            logger.BulkEnded(stop.IsRequested ? "a stop was requested" : ErrorPolicy.Describe(e));
        }

        // The slot is moved as far as possible now, because the walsender reads again whatever the slot has not passed.
        if (stop.IsRequested)
            await stop.DrainAsync(sinks, cancellationToken);
        else
            await DrainBrieflyAsync(cancellationToken);
        await checkpointer.SaveAsync();
        await slot.TryConfirmAsync(checkpointer.Confirmable, cancellationToken);
    }

    /// <summary>Whether the session can carry on after this error, by streaming or by stopping cleanly.</summary>
    private bool EndsOnlyBulkReading(Exception error) =>
        error is NpgsqlException or TimeoutException
        || ErrorPolicy.IsTransient(error)
        || (error is OperationCanceledException && stop.IsRequested);

    private async Task ReadAsync(BulkSlot slot, Checkpoint start, CancellationToken cancellationToken)
    {
        using var assembler = streams.NewAssembler(start);
        using var filler = streams.NewFiller(start, dispatcher, Sent);
        var parts = Channel.CreateBounded<BulkPart>(new BoundedChannelOptions(0));
        await TaskGroup.RunAsync(TakePartsAsync, [FetchPartsAsync], cancellationToken);

        async Task TakePartsAsync(CancellationToken token)
        {
            await foreach (var part in parts.Reader.ReadAllAsync(token))
            {
                using (part)
                    await AddAsync(part, assembler, filler, token);
                if (stop.IsRequested || !AreAllAttached)
                    return;
            }
        }

        Task FetchPartsAsync(CancellationToken token)
        {
            var fetcher = new BulkFetcher(
                database, options, streams.Publications, checkpointer, slot, Chooser, stop.Target, parts.Writer);
            return fetcher.RunAsync(start.Resume, SenderPid, token);
        }
    }

    private async Task AddAsync(BulkPart part, TransactionAssembler assembler, BufferFiller filler, CancellationToken cancellationToken)
    {
        while (!stop.IsRequested && part.TryRead(out var message, out var lsn))
        {
            if (assembler.Accept(message, lsn) is { } completed)
                await filler.AddAsync(completed, message, completed.EndLsn, cancellationToken);
        }

        if (part.End is { } end && !stop.IsRequested)
            filler.Advance(end, end);
        await filler.FlushAsync(cancellationToken);
    }

    private async Task DrainBrieflyAsync(CancellationToken cancellationToken)
    {
        using var waiting = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        waiting.CancelAfter(TimeSpan.FromSeconds(1));
        await sinks.DrainAsync(waiting.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }
}
