using System.Threading.Channels;
using CdcService.Replication.Backlogs;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Running;

/// <summary>
/// Fetches a backlog in parts. The server decodes the next parts, on several copies of the slot in turn, while the last
/// one goes to the sinks. The parts are handed over in the log's order, and the WAL that the sinks have acknowledged is
/// released along the way.
/// </summary>
internal sealed class BulkFetcher(
    SourceDatabase database, PipelineOptions options, PublicationSet publications, Checkpointer checkpointer,
    BulkSlot slot, MethodChooser chooser, Lsn? target, ChannelWriter<BulkPart> parts)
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
            // Over a dead network a query ignores its cancellation for a long time, so it is left to end by itself.
            await CloseAsync()
                .WaitAsync(TimeSpan.FromSeconds(1), CancellationToken.None)
                .ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }

        // The reader takes this empty part only after it has dealt with the last real one, so this waits for that.
        await HandOverAsync(new BulkPart(options.SpoolPath), cancellationToken);
        parts.Complete();
    }

    private async Task AddCopiesAsync(int senderPid, Lsn start, CancellationToken cancellationToken)
    {
        var allowed = await InTimeAsync(slot.CopiesAllowedAsync(cancellationToken), cancellationToken);
        var made = 0;
        try
        {
            for (; made < allowed; made++)
                await AddCopyAsync(BulkSource.CopyName(senderPid, made), start, cancellationToken);
        }
        catch (PostgresException e) when (made > 0 && IsOutOfConnectionsOrSlots(e))
        {
            // The copies that the server had room for are enough. The one that failed may have a connection to close.
            if (_copies.ElementAtOrDefault(made) is { } failed)
                await failed.DisposeAsync();
            _copies.RemoveRange(made, _copies.Count - made);
        }

        static bool IsOutOfConnectionsOrSlots(PostgresException error) =>
            error.SqlState is PostgresErrorCodes.TooManyConnections or PostgresErrorCodes.ConfigurationLimitExceeded;
    }

    private async Task AddCopyAsync(string name, Lsn start, CancellationToken cancellationToken)
    {
        // If this client vanishes, these timeouts make the server end the session, which drops the temporary copy.
        var settings = $"{ReplicationClient.SlotOptions} -c statement_timeout={(int)slot.Patience.TotalMilliseconds}"
            + " -c idle_session_timeout=1min -c tcp_user_timeout=60000";
        var connection = await database.OpenDurableAsync(settings, cancellationToken);
        var copy = new BulkSource(connection, name, publications.Names, options.SpoolPath);
        _copies.Add(copy);

        var position = await InTimeAsync(copy.CopyAsync(_source.Slot, _closing.Token), cancellationToken);
        if (position > start)
            throw new SourceUnavailableException("the slot has moved");
    }

    private async Task FetchAllAsync(Lsn start, CancellationToken cancellationToken)
    {
        var idle = new Queue<BulkSource>(_copies);
        var largestStretch = Math.Min(_source.BulkReadBytes, BulkSource.LongestReread / (2 * _copies.Count));
        var stretch = new BulkStretch(largestStretch, slot.Patience);
        var next = start;
        var confirmed = start;
        var isWanted = true;
        chooser.Begin(ReadingMethod.Bulk);
        while (true)
        {
            var end = target ?? await InTimeAsync(database.WalEndAsync(cancellationToken), cancellationToken);
            while (isWanted && HasMoreToFetch(next, end) && idle.TryDequeue(out var copy))
            {
                var stretchEnd = Lsn.Min(end, stretch.After(next));
                _fetching.Enqueue((copy, copy.FetchAsync(next, stretchEnd, _closing.Token)));
                next = stretchEnd;
            }

            if (!_fetching.TryPeek(out var oldest))
                break;

            var part = await InTimeAsync(oldest.Part, cancellationToken);
            idle.Enqueue(_fetching.Dequeue().Copy);
            stretch.Learn(part);
            await HandOverAsync(part, cancellationToken);
            if (part.IsLast)
                return;

            // The parts that are under way are still taken, so what counts is the backlog that will be left after them.
            var handled = part.End!.Value;
            next = Lsn.Max(next, handled);
            var left = next < end ? end.Value - next.Value : 0;
            isWanted = isWanted && !chooser.ShouldSwitch(handled, left);
            if (checkpointer.Confirmable.Value > confirmed.Value + (ulong)(4 * _source.BulkReadBytes))
            {
                confirmed = checkpointer.Confirmable;
                await slot.TryConfirmAsync(confirmed, cancellationToken);
            }
        }

        if (isWanted)
            chooser.BulkCaughtUp();
    }

    /// <summary>A run with a target fetches all the way to it. Any other run leaves a short remainder to the stream.</summary>
    private bool HasMoreToFetch(Lsn next, Lsn end) => target is null ? slot.IsFarBehind(next, end) : next < end;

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

    private Task<T> InTimeAsync<T>(Task<T> query, CancellationToken cancellationToken) =>
        query.WaitAsync(2 * slot.Patience, cancellationToken);

    private async Task CloseAsync()
    {
        var cancelling = _closing.CancelAsync();
        var disposals = _copies.Select(copy => copy.DisposeAsync().AsTask());
        await Task.WhenAll([cancelling, .. disposals]).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        foreach (var (_, unused) in _fetching.Where(fetch => fetch.Part.IsCompletedSuccessfully))
            unused.Result.Dispose();
    }
}
