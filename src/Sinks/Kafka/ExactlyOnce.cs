using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Kafka;

/// <summary>A log that commits records and a position together, or neither.</summary>
internal interface ITransactionalLog : IDisposable
{
    /// <summary>Shuts out earlier writers, aborts what they left open, and returns the last committed position.</summary>
    Task<byte[]?> TakeOverAsync(CancellationToken cancellationToken);

    /// <summary>Commits the records and the position together. After a failure it is not known whether they were committed.</summary>
    Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken);
}

/// <summary>Writes each batch and its bookmark as one transaction.</summary>
internal sealed class ExactlyOnce : IBookmarkSink
{
    private const int Version = 1;

    private readonly ITransactionalLog _log;
    private readonly Action<Change, List<KafkaRecord>> _addRecords;
    private readonly CancellationTokenSource _closing = new();
    private readonly Task<byte[]?> _takeOver;

    public ExactlyOnce(ITransactionalLog log, Action<Change, List<KafkaRecord>> addRecords)
    {
        _log = log;
        _addRecords = addRecords;

        // The takeover starts now rather than at the first change, because a transaction that a dead producer left open
        // blocks read_committed consumers until then.
        _takeOver = Task.Run(() => log.TakeOverAsync(_closing.Token));
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var stored = await _takeOver.WaitAsync(cancellationToken);
        return Parse(stored);
    }

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        CommitAsync([], bookmark, source: "", cause: default, cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var records = new List<KafkaRecord>();
        foreach (var change in batch)
            _addRecords(change, records);
        await CommitAsync(records, batch.Bookmark, batch.Source, batch[^1], cancellationToken);
        return Acknowledgement.Now;
    }

    public async ValueTask DisposeAsync()
    {
        await _closing.CancelAsync();
        await ((Task)_takeOver).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _log.Dispose();
    }

    private static Bookmark? Parse(byte[]? stored)
    {
        if (stored is null)
            return null;
        try
        {
            var position = JsonElement.Parse(stored);
            var version = position.GetProperty("version").GetInt32();
            if (version != Version)
            {
                throw new SinkException(
                    $"The position in Kafka has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            }

            if (position.TryGetProperty("bookmark", out var bookmark))
                return Bookmark.Parse(bookmark.ToString());

            // A position that the first release stored has no bookmark, only a source, an epoch and an id.
            var source = History.SourceOf(position.GetProperty("source").ToString());
            var epoch = position.GetProperty("epoch").GetInt64();
            var history = new History("", source, epoch, 0);
            return new Bookmark(history, Position.Parse(position.GetProperty("id").ToString()));
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new SinkException(
                "The last record of the position topic is not a position. Set transactionalId to a name whose topic is this sink's alone.",
                e);
        }
    }

    private async ValueTask CommitAsync(
        List<KafkaRecord> records, Bookmark bookmark, string source, Change cause, CancellationToken cancellationToken)
    {
        await _takeOver.WaitAsync(cancellationToken);
        var json = $"{{\"version\":{Version},\"source\":{JsonText.Quote(source)},\"epoch\":{bookmark.History.Epoch},"
            + $"\"id\":\"{bookmark.Last}\",\"bookmark\":\"{bookmark}\"}}";
        var position = new KafkaRecord("", [.. "position"u8], Encoding.UTF8.GetBytes(json), [], cause);
        await _log.CommitAsync(records, position, cancellationToken);
    }
}
