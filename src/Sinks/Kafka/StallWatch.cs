using System.Collections.Concurrent;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>A request that failed, and that librdkafka sends again by itself.</summary>
internal sealed record RetriedRequest(string Topic, string Reason)
{
    private const long RecentMilliseconds = 10_000;

    private readonly long _failedAt = Environment.TickCount64;

    /// <summary>A refusal that lasts comes again with each try, so an older one has passed.</summary>
    public bool IsRecent => Environment.TickCount64 - _failedAt < RecentMilliseconds;

    public string Explain(string? transactionalId)
    {
        var error = new Error(KafkaAdvice.CodeIn(Reason) ?? ErrorCode.Unknown, Reason);
        return KafkaAdvice.Explain(error, Topic, transactionalId);
    }
}

/// <summary>
/// Says why records wait. librdkafka retries some refusals without end, such as for too few replicas, and names them only in its
/// debug log. That log costs a line for each request, so it is turned on only while a batch is overdue.
/// </summary>
internal sealed class StallWatch
{
    public const int IntervalMilliseconds = 500;

    private static readonly TimeSpan Overdue = TimeSpan.FromMilliseconds(IntervalMilliseconds);
    private static readonly TimeSpan Silence = TimeSpan.FromSeconds(30);

    private readonly Handle _client;
    private readonly KafkaLog _log;
    private readonly string? _transactionalId;
    private readonly SyslogLevel _usualLevel;
    private long _nextLook;
    private bool _isListening;

    public StallWatch(Handle client, KafkaSinkOptions options, string? transactionalId, KafkaLog log)
    {
        _client = client;
        _log = log;
        _transactionalId = transactionalId;
        _usualLevel = options.Properties.ContainsKey("debug") ? SyslogLevel.Debug : SyslogLevel.Info;
        Librdkafka.SetLogLevel(client, _usualLevel);
    }

    /// <summary>Call it often, from one thread, with the batches that still wait for reports.</summary>
    public void Look(ConcurrentDictionary<int, BatchDelivery> waiting)
    {
        if (Environment.TickCount64 < _nextLook)
            return;
        _nextLook = Environment.TickCount64 + (IntervalMilliseconds / 2);
        var longest = TimeSpan.Zero;
        foreach (var (_, delivery) in waiting)
            longest = delivery.Age > longest ? delivery.Age : longest;

        var isOverdue = longest >= Overdue;
        if (isOverdue != _isListening)
        {
            _isListening = isOverdue;
            _log.Retried = null;
            Librdkafka.SetLogLevel(_client, isOverdue ? SyslogLevel.Debug : _usualLevel);
        }

        if (isOverdue && _log.Retried is { IsRecent: true } retried)
            _log.Waiting(retried.Explain(_transactionalId));
        else if (longest >= Silence)
            _log.Waiting($"no acknowledgement for {longest.TotalSeconds:F0} s. cdc doctor checks the brokers and the partitions' leaders");
    }
}
