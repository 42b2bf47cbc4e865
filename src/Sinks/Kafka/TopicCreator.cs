using CdcService.Replication;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>Creates a topic before its first record, which would otherwise have the broker create it with its own defaults.</summary>
internal sealed class TopicCreator(IAdminClient admin, KafkaSinkOptions options, KafkaLog log) : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    private HashSet<string>? _known;
    private long _tryAgainAt;

    public ValueTask EnsureAsync(string topic, CancellationToken cancellationToken)
    {
        if (!options.CreateTopics || Environment.TickCount64 < _tryAgainAt || _known?.Contains(topic) == true)
            return default;

        var specification = new TopicSpecification
        {
            Name = topic,
            NumPartitions = options.Partitions ?? -1,
            ReplicationFactor = (short)(options.Replicas ?? -1),
            Configs = new(options.TopicSettings),
        };
        return EnsureAsync(specification, cancellationToken);
    }

    public async ValueTask EnsureAsync(TopicSpecification topic, CancellationToken cancellationToken)
    {
        _known ??= await Task.Run(List, cancellationToken);
        if (!_known.Add(topic.Name))
            return;

        // A topic without settings is the same whether this call or the broker creates it, so there is no need to wait.
        // The producer holds the records of a topic that is still being created.
        var creating = CreateAsync(topic);
        if (topic is not { NumPartitions: -1, ReplicationFactor: -1, Configs.Count: 0 })
            await creating.WaitAsync(cancellationToken);
    }

    /// <summary>Waits until the brokers know a topic that has just been created, or that they create when asked about it.</summary>
    public async Task WaitForAsync(string topic, CancellationToken cancellationToken)
    {
        for (var tries = 0; ; tries++)
        {
            var found = await Task.Run(() => admin.GetMetadata(topic, Patience).Topics[0], cancellationToken);
            if (found.Partitions is [{ Leader: >= 0 }, ..])
                return;
            if (tries >= 50)
                throw new KafkaException(new Error(found.Error.Code, $"the topic {topic} cannot be used: {found.Error.Reason}"));
            await Task.Delay(100, cancellationToken);
        }
    }

    /// <summary>Asking for one topic by name could create it, so all are listed.</summary>
    public HashSet<string> List() => [.. admin.GetMetadata(Patience).Topics.Select(found => found.Topic)];

    public void Dispose() => admin.Dispose();

    private async Task CreateAsync(TopicSpecification topic)
    {
        try
        {
            await admin.CreateTopicsAsync([topic], new CreateTopicsOptions { RequestTimeout = Patience, OperationTimeout = Patience / 2 });
            log.Created(topic.Name);
        }
        catch (KafkaException e)
        {
            HandleRefusal(topic.Name, (e as CreateTopicsException)?.Results[0].Error ?? e.Error);
        }
    }

    private void HandleRefusal(string topic, Error error)
    {
        // A cluster that has just listed its topics and names no controller has no admin API, at least for now.
        var lacksApi = error.Code is ErrorCode.Local_UnsupportedFeature or ErrorCode.UnsupportedVersion
            || error.Reason.Contains("waiting for controller", StringComparison.Ordinal);
        switch (lacksApi ? ErrorCode.UnsupportedVersion : error.Code)
        {
            case ErrorCode.TopicAlreadyExists or ErrorCode.RequestTimedOut:
                // RequestTimedOut means that the topic is still being created.
                return;
            case ErrorCode.TopicAuthorizationFailed or ErrorCode.ClusterAuthorizationFailed:
            case ErrorCode.PolicyViolation or ErrorCode.UnsupportedVersion:
                _tryAgainAt = Environment.TickCount64 + (lacksApi ? 60_000 : 0);
                log.NotCreated(topic, error.Reason);
                return;
            case ErrorCode.InvalidConfig or ErrorCode.InvalidPartitions or ErrorCode.TopicException or ErrorCode.Local_InvalidArg:
                throw new SinkException(
                    $"The topic {topic} cannot be created: {error.Reason.TrimEnd('.')}. "
                    + "Correct the sink's topics settings, or create it yourself.");
            default:
                // These errors may pass. One of them is too few brokers for the replicas, and brokers may come back.
                throw new KafkaException(new Error(error.Code, $"the topic {topic} cannot be created: {error.Reason}"));
        }
    }
}
