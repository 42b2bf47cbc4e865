using System.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>A log that commits records and a position together, or neither.</summary>
internal interface ITransactionalLog : IDisposable
{
    /// <summary>Shuts out earlier writers, aborts what they left open, and returns the last committed position.</summary>
    Task<byte[]?> TakeOverAsync(CancellationToken cancellationToken);

    /// <summary>After a failure it is not known whether they were committed.</summary>
    Task CommitAsync(List<KafkaRecord> records, KafkaRecord position, CancellationToken cancellationToken);
}

/// <summary>Writes each batch as one transaction, and skips the changes that the log's own position shows it to have.</summary>
internal sealed class ExactlyOnce : ISink
{
    private const int Version = 1;

    private readonly ITransactionalLog _log;
    private readonly Action<Change, List<KafkaRecord>> _addRecords;
    private readonly CancellationTokenSource _closing = new();
    private readonly Task<byte[]?> _takeOver;
    private SinkPosition? _committed;

    public ExactlyOnce(ITransactionalLog log, Action<Change, List<KafkaRecord>> addRecords)
    {
        (_log, _addRecords) = (log, addRecords);

        // It does not wait for a change: until then, what a dead producer left open holds read_committed consumers up.
        _takeOver = Task.Run(() => log.TakeOverAsync(_closing.Token));
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var committed = (_committed ?? Parse(await _takeOver.WaitAsync(cancellationToken))).In(batch);
        if (batch[^1].Position > committed.Last)
        {
            var records = new List<KafkaRecord>();
            foreach (var change in batch.Where(change => change.Position > committed.Last))
                _addRecords(change, records);
            committed = committed with { Last = batch[^1].Position };
            var position = $"{{\"version\":{Version},\"source\":{JsonText.Quote(batch.Source)},\"epoch\":{committed.Epoch},\"id\":\"{committed.Last}\"}}";
            await _log.CommitAsync(records, new KafkaRecord("", [.. "position"u8], Encoding.UTF8.GetBytes(position), [], batch[^1]), cancellationToken);
        }

        _committed = committed;
        return Acknowledgement.Now;
    }

    public async ValueTask DisposeAsync()
    {
        await _closing.CancelAsync();
        await ((Task)_takeOver).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _log.Dispose();
    }

    private static SinkPosition Parse(byte[]? stored)
    {
        if (stored is null)
            return default;
        try
        {
            var position = JsonElement.Parse(stored);
            if (position.GetProperty("version").GetInt32() is not Version and var version)
                throw new SinkException($"The position in Kafka has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            return new SinkPosition(SinkPosition.HashOf(position.GetProperty("source").ToString()), position.GetProperty("epoch").GetInt64(), Position.Parse(position.GetProperty("id").ToString()));
        }
        catch (Exception e) when (e is JsonException or KeyNotFoundException or InvalidOperationException or FormatException)
        {
            throw new SinkException("The last record of the position topic is not a position. Set transactionalId to a name whose topic is this sink's alone.", e);
        }
    }
}
