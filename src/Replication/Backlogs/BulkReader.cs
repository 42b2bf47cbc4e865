using System.Threading.Channels;
using Npgsql;

namespace CdcService.Replication;

/// <summary>
/// Reads a backlog in bulk ahead of the stream, through the same assembler and routes. It is only a short cut: whatever
/// goes wrong, and wherever it stops, the stream starts at what the routes have.
/// </summary>
internal sealed class BulkReader(RunContext run, SourceDatabase database, PublicationSet publications, Dispatcher dispatcher, int senderPid)
{
    private bool AreAllAttached => dispatcher.Routes.Count == run.Options.Sinks.Count;

    public async Task RunAsync(IEnumerable<Func<CancellationToken, Task>> companions, CancellationToken cancellationToken)
    {
        if (run.Options.Source is not { BulkReadBytes: > 0, IsTemporary: false } || !run.StreamsOpenTransactions || !AreAllAttached)
            return;
        var (start, slot, end) = (dispatcher.Restart(), new BulkSlot(database, run.Options.Source), await database.WalEndAsync(cancellationToken));
        if (!slot.IsFarBehind(start.Resume, end) || !await slot.AllowsBulkAsync(start.Resume, cancellationToken))
            return;

        run.Monitor.Enter(Phase.Streaming);
        run.Logger.ReadingInBulk((end.Value - start.Resume.Value) >> 20, start.Resume);
        try
        {
            using var reading = run.Stop.ReadingOverOr(cancellationToken);
            await TaskGroup.RunAsync(token => ReadAsync(slot, start, token), companions, reading.Token);
        }
        catch (Exception e) when (e is NpgsqlException or TimeoutException || ErrorPolicy.IsTransient(e) || (e is OperationCanceledException && run.Stop.IsRequested))
        {
            run.Logger.BulkEnded(run.Stop.IsRequested ? "a stop was requested" : ErrorPolicy.Describe(e));
        }

        // The walsender would read again whatever the slot has not passed.
        await (run.Stop.IsRequested ? run.Stop.DrainAsync(run.Sinks, cancellationToken) : DrainBrieflyAsync(cancellationToken));
        await run.Checkpointer.SaveAsync();
        await slot.TryConfirmAsync(run.Checkpointer.Confirmable, cancellationToken);
    }

    private async Task ReadAsync(BulkSlot slot, Checkpoint start, CancellationToken cancellationToken)
    {
        using var assembler = new TransactionAssembler(run.Options.NewSpoolSpace(), start.Last, start.Resume);
        using var filler = new BufferFiller(database, run.Options.Source.Slot, run.Checkpointer.Catalog, dispatcher, run.Sent, start.Resume);
        var parts = Channel.CreateBounded<BulkPart>(new BoundedChannelOptions(0));
        await TaskGroup.RunAsync(
            async token =>
            {
                await foreach (var part in parts.Reader.ReadAllAsync(token))
                {
                    using (part)
                        await AddAsync(part, assembler, filler, token);
                    if (run.Stop.IsRequested || !AreAllAttached)
                        return;
                }
            },
            [token => new BulkFetcher(run, database, publications, slot, parts.Writer).RunAsync(start.Resume, senderPid, token)],
            cancellationToken);
    }

    private async Task AddAsync(BulkPart part, TransactionAssembler assembler, BufferFiller filler, CancellationToken cancellationToken)
    {
        while (!run.Stop.IsRequested && part.TryRead(out var message, out var lsn))
        {
            if (assembler.Accept(message, lsn) is { } completed)
                await filler.AddAsync(completed, message, completed.EndLsn, cancellationToken);
        }

        if (part.End is { } end && !run.Stop.IsRequested)
            filler.Advance(end, end);
        await filler.FlushAsync(cancellationToken);
    }

    private async Task DrainBrieflyAsync(CancellationToken cancellationToken)
    {
        using var waiting = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        waiting.CancelAfter(TimeSpan.FromSeconds(1));
        await run.Sinks.DrainAsync(waiting.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
    }
}
