using CdcService.Replication;
using CdcService.Sinks.Formats.Registry;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Produces one record a change, keyed by the row's key, with the event's id in the header <c>id</c>. A batch is
/// acknowledged when all in-sync replicas have its records; meanwhile the next batch is encoded.
/// </summary>
internal sealed class KafkaSink : IBookmarkSink
{
    // A batch below this size is a sign that the sink keeps up.
    private const int SmallBatchBytes = 128 * 1024;

    private readonly TimeSpan _linger;
    private readonly RecordFitter _fitter;
    private readonly RegistryClient? _registry;
    private readonly KafkaProducer? _producer;
    private readonly ExactlyOnce? _exactlyOnce;
    private readonly List<KafkaRecord> _records = [];

    /// <summary>Makes the producer, which connects in the background.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public KafkaSink(KafkaSinkOptions options, ILogger? logger = null)
    {
        _registry = options.SchemaRegistry is { } registry ? new RegistryClient(registry) : null;
        _linger = ProducerSettings.Linger(options) ?? TimeSpan.Zero;
        var maker = new RecordMaker(options, _registry);
        var log = new KafkaLog(logger ?? NullLogger.Instance);
        _fitter = new RecordFitter(options, maker.Add, log);
        if (options.TransactionalId is null)
            _producer = new KafkaProducer(options, transactionalId: null, log);
        else
            _exactlyOnce = new ExactlyOnce(new KafkaTransactions(options, log), _fitter.Add, options.Memory.TransactionLimit);
    }

    /// <summary>
    /// Consumers have acted on the records, and other pipelines may share the topics. So the operator must decide what
    /// to do about a gap.
    /// </summary>
    public bool CanBeRefilled => false;

    /// <summary><paramref name="refresh"/> runs each time that the sink is opened, to read the options' secrets again.</summary>
    public static SinkRegistration Register(string name, KafkaSinkOptions options, Action refresh, ILogger? logger)
    {
        var isReadable = options.Format is JsonFormat or CloudEventsFormat or DebeziumFormat
            && options is { Outbox: null, SchemaRegistry: null };
        return new(name, _ => new(Open()))
        {
            Format = options.Format,

            // One batch is in flight while the next is encoded, so a batch's size bounds what is sent in one round trip.
            BatchBytes = 2 * 1024 * 1024,
            BufferBytes = 4 * 1024 * 1024,
            Reader = isReadable ? new KafkaSinkReader(options) : null,
            Check = token => KafkaCheckup.ReachAsync(options, token),
            Examine = (checkup, token) => KafkaCheckup.ExamineAsync(options, checkup, token),
        };

        KafkaSink Open()
        {
            refresh();
            return new KafkaSink(options, logger);
        }
    }

    /// <summary>Without transactions no bookmark is kept, so the Kafka user needs no rights on a topic for one.</summary>
    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        _exactlyOnce?.ReadBookmarkAsync(history, tables, cancellationToken) ?? new(Bookmark.NotKept);

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        _exactlyOnce?.RecordGapAsync(bookmark, cause, cancellationToken) ?? default;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (_exactlyOnce is not null)
            return await _exactlyOnce.WriteAsync(batch, cancellationToken);
        for (var i = 0; i < batch.Count; i++)
            _fitter.Add(batch[i], _records);
        await _producer!.PrepareAsync(_records, cancellationToken);
        var isSmall = IsSmall(_records);
        var delivered = await _producer.SendAsync(_records, cancellationToken);
        _records.Clear();
        if (!isSmall)
            return Acknowledgement.When(delivered);

        // The next batch cannot be sent before this one is delivered. The later it is taken, the more changes join it.
        var lingering = Task.Delay(IsRecent(batch) ? _linger : TimeSpan.Zero, cancellationToken);
        await delivered.WaitAsync(cancellationToken);
        await lingering;
        return Acknowledgement.Now;
    }

    /// <summary>Drops what is not yet delivered. The pipeline sends it again to the next producer.</summary>
    public async ValueTask DisposeAsync()
    {
        await (_exactlyOnce?.DisposeAsync() ?? default);
        await (_producer?.DisposeAsync() ?? default);
        _registry?.Dispose();
    }

    /// <summary>A batch of a backlog or a snapshot may be small too, and lingering would then only slow those down.</summary>
    private bool IsRecent(ChangeBatch batch) =>
        batch is [.., { Transaction.CommittedAt: var committedAt }] && DateTime.UtcNow - committedAt < _linger + TimeSpan.FromSeconds(1);

    private static bool IsSmall(List<KafkaRecord> records)
    {
        var bytes = 0L;
        for (var i = 0; i < records.Count && bytes < SmallBatchBytes; i++)
            bytes += records[i].Size;
        return bytes < SmallBatchBytes;
    }
}
