using CdcService.Replication;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks;

/// <summary>Creates a topic before its first record, which would otherwise have the broker create it with its own defaults.</summary>
internal sealed class TopicCreator(IAdminClient admin, KafkaSinkOptions options, KafkaLog log) : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    private HashSet<string>? _known;
    private bool _cannotCreate;

    public ValueTask EnsureAsync(string topic, CancellationToken cancellationToken) => !options.CreateTopics || _cannotCreate || _known?.Contains(topic) == true
        ? default
        : EnsureAsync(new TopicSpecification { Name = topic, NumPartitions = options.Partitions ?? -1, ReplicationFactor = (short)(options.Replicas ?? -1), Configs = new(options.TopicSettings) }, cancellationToken);

    public async ValueTask EnsureAsync(TopicSpecification topic, CancellationToken cancellationToken)
    {
        _known ??= await Task.Run(List, cancellationToken);
        if (_known.Contains(topic.Name))
            return;
        try
        {
            await admin.CreateTopicsAsync([topic], new CreateTopicsOptions { RequestTimeout = 2 * Patience, OperationTimeout = Patience }).WaitAsync(cancellationToken);
            log.Created(topic.Name);
        }
        catch (KafkaException e)
        {
            Judge(topic.Name, (e as CreateTopicsException)?.Results[0].Error ?? e.Error);
        }

        _known.Add(topic.Name);
    }

    /// <summary>Asking for one topic by name could create it, so all are listed.</summary>
    public HashSet<string> List() => [.. admin.GetMetadata(Patience).Topics.Select(found => found.Topic)];

    public void Dispose() => admin.Dispose();

    private void Judge(string topic, Error error)
    {
        switch (error.Code)
        {
            case ErrorCode.TopicAlreadyExists:
                return;
            case ErrorCode.TopicAuthorizationFailed or ErrorCode.ClusterAuthorizationFailed or ErrorCode.PolicyViolation or ErrorCode.Local_UnsupportedFeature or ErrorCode.UnsupportedVersion:
                _cannotCreate = error.Code is ErrorCode.Local_UnsupportedFeature or ErrorCode.UnsupportedVersion;
                log.NotCreated(topic, error.Reason);
                return;
            case ErrorCode.InvalidConfig or ErrorCode.InvalidPartitions or ErrorCode.TopicException or ErrorCode.Local_InvalidArg:
                throw new SinkException($"The topic {topic} cannot be created: {error.Reason.TrimEnd('.')}. Correct the sink's topics settings, or create it yourself.");
            default:
                // Too few brokers for the replicas is among these: they may come back.
                throw new KafkaException(new Error(error.Code, $"the topic {topic} cannot be created: {error.Reason}"));
        }
    }
}
