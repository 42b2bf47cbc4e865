using System.Threading.Channels;
using CdcService.Replication.Backlogs;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>
/// Has the server decode the next parts, on several copies of the slot in turn, while the last one goes to the sinks.
/// It hands them over in the log's order, and releases the WAL that the sinks have acknowledged.
/// </summary>
internal sealed class BulkFetcher(
    SourceDatabase database, PipelineOptions options, PublicationSet publications, Checkpointer checkpointer, BulkSlot slot, Lsn? target,
    ChannelWriter<BulkPart> parts)
{
    private readonly SourceOptions _source = options.Source;
    private readonly List<BulkSource> _copies = [];
    private readonly Queue<(BulkSource Copy, Task<BulkPart> Part)> _fetching = new();
    private readonly CancellationTokenSource _closing = new();

    public async Task RunAsync(Lsn start, int senderPid, CancellationToken cancellationToken)
    {
        try
        {
            await AddCopiesAsync(senderPid, start, cancellationToken);
            await FetchAllAsync(start, cancellationToken);
        }
        finally
        {
            // Over a dead network a query ignores its own cancellation for long, so it is left to end by itself.
            await CloseAsync().WaitAsync(TimeSpan.FromSeconds(1), CancellationToken.None).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        // An empty part is taken once the last one has been dealt with.
        await HandOverAsync(new BulkPart(options.SpoolPath), cancellationToken);
        parts.Complete();
    }

    private async Task AddCopiesAsync(int senderPid, Lsn start, CancellationToken cancellationToken)
    {
        var (allowed, made) = (await InTimeAsync(slot.CopiesAllowedAsync(cancellationToken), cancellationToken), 0);
        try
        {
            for (; made < allowed; made++)
                await AddCopyAsync(BulkSource.CopyName(senderPid, made), start, cancellationToken);
        }
        catch (PostgresException e) when (made > 0 && e.SqlState is PostgresErrorCodes.TooManyConnections or PostgresErrorCodes.ConfigurationLimitExceeded)
        {
            // Those that there was room for go on.
            await (_copies.ElementAtOrDefault(made)?.DisposeAsync() ?? default);
            _copies.RemoveRange(made, _copies.Count - made);
        }
    }

    private async Task AddCopyAsync(string name, Lsn start, CancellationToken cancellationToken)
    {
        // The server's timeouts also end the session of a client that has vanished, and with it the copy.
        var connection = await database.OpenDurableAsync(
            $"{ReplicationClient.SlotOptions} -c statement_timeout={(int)slot.Patience.TotalMilliseconds} -c idle_session_timeout=1min -c tcp_user_timeout=60000", cancellationToken);
        _copies.Add(new BulkSource(connection, name, publications.Names, options.SpoolPath));
        if (await InTimeAsync(_copies[^1].CopyAsync(_source.Slot, _closing.Token), cancellationToken) > start)
            throw new SourceUnavailableException("the slot has moved");
    }

    private async Task FetchAllAsync(Lsn start, CancellationToken cancellationToken)
    {
        var (idle, stretch) = (new Queue<BulkSource>(_copies), new BulkStretch(Math.Min(_source.BulkReadBytes, BulkSource.LongestReread / (2 * _copies.Count)), slot.Patience));
        for (var (next, confirmed) = (start, start); ;)
        {
            var end = target ?? await InTimeAsync(database.WalEndAsync(cancellationToken), cancellationToken);
            while ((target is null ? slot.IsFarBehind(next, end) : next < end) && idle.TryDequeue(out var copy))
                _fetching.Enqueue((copy, copy.FetchAsync(next, next = Lsn.Min(end, stretch.After(next)), _closing.Token)));
            if (!_fetching.TryPeek(out var oldest))
                return;

            var part = await InTimeAsync(oldest.Part, cancellationToken);
            idle.Enqueue(_fetching.Dequeue().Copy);
            stretch.Learn(part);
            await HandOverAsync(part, cancellationToken);
            if (part.IsLast)
                return;

            next = Lsn.Max(next, part.End!.Value);
            if (checkpointer.Confirmable.Value > confirmed.Value + (ulong)(4 * _source.BulkReadBytes))
                await slot.TryConfirmAsync(confirmed = checkpointer.Confirmable, cancellationToken);
        }
    }

    private async Task HandOverAsync(BulkPart part, CancellationToken cancellationToken)
    {
        using var waiting = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
        waiting.CancelAfter(slot.Patience);
        try
        {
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

    private Task<T> InTimeAsync<T>(Task<T> query, CancellationToken cancellationToken) => query.WaitAsync(2 * slot.Patience, cancellationToken);

    private async Task CloseAsync()
    {
        await Task.WhenAll([_closing.CancelAsync(), .. _copies.Select(copy => copy.DisposeAsync().AsTask())]).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        foreach (var (_, unused) in _fetching.Where(fetch => fetch.Part.IsCompletedSuccessfully))
            unused.Result.Dispose();
    }
}
