using System.Diagnostics;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>A log that commits records and a position together, or neither.</summary>
internal interface ITransactionalLog : IAsyncDisposable
{
    /// <summary>How long a transaction may take.</summary>
    TimeSpan Timeout { get; }

    /// <summary>Shuts out earlier writers, aborts what they left open, and returns the last committed position.</summary>
    /// <param name="history">Completes when it is known whose position is wanted.</param>
    /// <param name="cancellationToken">Cancels the takeover.</param>
    Task<byte[]?> TakeOverAsync(Task<History> history, CancellationToken cancellationToken);

    /// <summary>Commits the records and the position together. After a failure it is not known whether they were committed.</summary>
    Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken);
}

/// <summary>Writes each batch and its bookmark as one transaction, or as several if one would time out.</summary>
internal sealed class ExactlyOnce : IBookmarkSink
{
    private readonly ITransactionalLog _log;
    private readonly Action<Change, List<KafkaRecord>> _addRecords;
    private readonly TransactionLimit _limit;
    private readonly CancellationTokenSource _closing = new();
    private readonly TaskCompletionSource<History> _history = new(TaskCreationOptions.RunContinuationsAsynchronously);
    private readonly Task<byte[]?> _takeOver;

    public ExactlyOnce(ITransactionalLog log, Action<Change, List<KafkaRecord>> addRecords, TransactionLimit? limit = null)
    {
        _log = log;
        _addRecords = addRecords;
        _limit = limit ?? new TransactionLimit();

        // The takeover starts now rather than at the first change, because a transaction that a dead producer left open
        // blocks read_committed consumers until then.
        _takeOver = Task.Run(() => log.TakeOverAsync(_history.Task, _closing.Token));
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var stored = await TakenOverAsync(history, cancellationToken);
        return stored is null ? null : StoredPosition.Parse(stored);
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        await TakenOverAsync(bookmark.History, cancellationToken);
        await _log.CommitAsync([], StoredPosition.RecordOf(bookmark, source: "", cause: default), cancellationToken);
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        await TakenOverAsync(batch.Bookmark.History, cancellationToken);
        var records = new List<KafkaRecord>();
        var bytes = 0L;
        for (var i = 0; i < batch.Count; i++)
        {
            var first = records.Count;
            _addRecords(batch[i], records);
            for (var added = first; added < records.Count; added++)
                bytes += records[added].Size;

            var isLast = i == batch.Count - 1;
            if (!isLast && (bytes < _limit.Bytes || batch[i + 1].Position <= batch[i].Position))
                continue;
            var position = StoredPosition.RecordOf(batch.BookmarkAfter(i + 1), batch.Source, batch[i]);
            await CommitAsync(records, bytes, position, cancellationToken);
            records.Clear();
            bytes = 0;
        }

        return Acknowledgement.Now;
    }

    public async ValueTask DisposeAsync()
    {
        await _closing.CancelAsync();
        await ((Task)_takeOver).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await _log.DisposeAsync();
    }

    private Task<byte[]?> TakenOverAsync(History history, CancellationToken cancellationToken)
    {
        _history.TrySetResult(history);
        return _takeOver.WaitAsync(cancellationToken);
    }

    /// <summary>The limit goes by the time alone, since a timeout shows as any of several errors, fencing among them.</summary>
    private async Task CommitAsync(List<KafkaRecord> records, long bytes, KafkaRecord position, CancellationToken cancellationToken)
    {
        var begunAt = Stopwatch.GetTimestamp();
        var isCommitted = false;
        try
        {
            await _log.CommitAsync(records, position, cancellationToken);
            isCommitted = true;
        }
        finally
        {
            _limit.Learn(bytes, Stopwatch.GetElapsedTime(begunAt) / _log.Timeout, isCommitted);
        }
    }
}
