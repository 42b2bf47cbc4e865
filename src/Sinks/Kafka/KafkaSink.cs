using CdcService.Replication;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks;

/// <summary>
/// Produces one record a change, keyed by the row's key, with the event's id in the header <c>id</c>. A batch is
/// acknowledged when all in-sync replicas have its records; meanwhile the next batches are produced.
/// </summary>
internal sealed class KafkaSink : ISink
{
    private readonly RecordMaker _maker;
    private readonly KafkaProducer _producer;
    private readonly ExactlyOnce? _exactlyOnce;
    private readonly List<KafkaRecord> _records = [];

    /// <summary>Makes the producer, which connects in the background.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public KafkaSink(KafkaSinkOptions options, ILogger? logger = null)
    {
        _maker = new RecordMaker(options);
        var positions = options.TransactionalId is { } id ? TopicNames.Legal($"{id}.position") : null;
        _producer = new KafkaProducer(options, logger ?? NullLogger.Instance);
        _exactlyOnce = positions is null ? null : new ExactlyOnce(new KafkaTransactions(_producer, options, positions), _maker.Add);
    }

    /// <summary><paramref name="refresh"/> runs each time that the sink is opened, to read the options' secrets again.</summary>
    public static SinkRegistration Register(string name, KafkaSinkOptions options, Action refresh, ILogger? logger) => new(name, _ =>
    {
        refresh();
        return new(new KafkaSink(options, logger));
    })
    {
        // librdkafka keeps a copy of each record that waits.
        BufferBytes = 4 * 1024 * 1024,
        Reader = options.Format is JsonFormat && options.Outbox is null ? new KafkaSinkReader(options) : null,
        Check = token => Task.Run(() => Check(options), token),
    };

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (_exactlyOnce is not null)
            return await _exactlyOnce.WriteAsync(batch, cancellationToken);
        for (var i = 0; i < batch.Count; i++)
            _maker.Add(batch[i], _records);
        var delivered = await _producer.SendAsync(_records, cancellationToken);
        _records.Clear();
        return Acknowledgement.When(delivered);
    }

    /// <summary>Drops what is not yet delivered. The pipeline sends it again to the next producer.</summary>
    public async ValueTask DisposeAsync()
    {
        await (_exactlyOnce?.DisposeAsync() ?? default);
        _producer.Dispose();
    }

    private static void Check(KafkaSinkOptions options)
    {
        _ = new TopicNames(options);
        using var producer = new KafkaProducer(options, NullLogger.Instance);
        producer.Topics.List();
    }
}
