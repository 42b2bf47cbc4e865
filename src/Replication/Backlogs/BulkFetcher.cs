using System.Threading.Channels;

namespace CdcService.Replication;

/// <summary>Has the server decode the next part while the last one goes to the sinks, and releases the WAL that they have acknowledged.</summary>
internal sealed class BulkFetcher(RunContext run, SourceDatabase database, PublicationSet publications, BulkSlot slot, ChannelWriter<BulkPart> parts)
{
    private Task _query = Task.CompletedTask;

    public async Task RunAsync(Lsn start, int senderPid, CancellationToken cancellationToken)
    {
        // The server's timeouts also end the session of a client that has vanished, and with it the copy.
        var connection = await database.OpenDurableAsync($"-c statement_timeout={(int)slot.Patience.TotalMilliseconds} -c idle_session_timeout=1min -c tcp_user_timeout=60000", cancellationToken);
        var source = new BulkSource(connection, BulkSource.CopyName(senderPid), publications.Names, run.Options.Source.BulkReadBytes, run.Options.SpoolPath);
        try
        {
            if (await InTimeAsync(source.CopyAsync(run.Options.Source.Slot, start, cancellationToken), cancellationToken) > start)
                throw new SourceUnavailableException("the slot has moved");
            await FetchAllAsync(source, cancellationToken);
        }
        finally
        {
            // Over a dead network a query ignores its own cancellation for long, so it is left to end by itself.
            await CloseAsync(source).WaitAsync(TimeSpan.FromSeconds(1), CancellationToken.None).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        // An empty part is taken once the last one has been dealt with.
        await HandOverAsync(new BulkPart(run.Options.SpoolPath), cancellationToken);
        parts.Complete();
    }

    private async Task FetchAllAsync(BulkSource source, CancellationToken cancellationToken)
    {
        for (var (confirmed, before) = (source.Position, default(Lsn)); !source.IsSpent && source.Position > before;)
        {
            var end = run.Target ?? await InTimeAsync(database.WalEndAsync(cancellationToken), cancellationToken);
            if (source.Position >= end || (run.Target is null && !slot.IsFarBehind(source.Position, end)))
                return;
            before = source.Position;
            await HandOverAsync(await InTimeAsync(source.FetchAsync(end, cancellationToken), cancellationToken), cancellationToken);
            if (run.Checkpointer.Confirmable.Value > confirmed.Value + (ulong)(4 * run.Options.Source.BulkReadBytes))
                await slot.TryConfirmAsync(confirmed = run.Checkpointer.Confirmable, cancellationToken);
        }
    }

    private async Task HandOverAsync(BulkPart part, CancellationToken cancellationToken)
    {
        using var waiting = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        waiting.CancelAfter(slot.Patience);
        try
        {
            // From 18 on, the server only warns of a missing publication, and sends nothing.
            await run.Publications.RequireAsync(database, publications.Oids, waiting.Token);
            await parts.WriteAsync(part, waiting.Token);
        }
        catch (Exception e)
        {
            part.Dispose();
            if (e is OperationCanceledException && !cancellationToken.IsCancellationRequested)
                throw new TimeoutException("the sinks are slower than the server");
            throw;
        }
    }

    private Task<T> InTimeAsync<T>(Task<T> query, CancellationToken cancellationToken)
    {
        _query = query;
        return query.WaitAsync(2 * slot.Patience, cancellationToken);
    }

    private async Task CloseAsync(BulkSource source)
    {
        await _query.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await source.DisposeAsync();
    }
}
