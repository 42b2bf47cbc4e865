using CdcService.Replication;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Creates a topic before its first record, which would otherwise have the broker create it with its own defaults.</summary>
internal sealed class TopicCreator(IKafkaAdmin admin, KafkaSinkOptions options, TopicWatch watch, KafkaLog log)
{
    private readonly HashSet<string> _ready = [];
    private Dictionary<string, int>? _partitions;

    /// <summary>How many partitions a topic has. It must have been ensured.</summary>
    public int PartitionsOf(string topic) => Math.Max(_partitions![topic], watch.PartitionsOf(topic) ?? 0);

    /// <exception cref="SinkException">A topic can never be created. If its name is to blame, so is its first change.</exception>
    /// <exception cref="KafkaException">A topic cannot be created now.</exception>
    public ValueTask EnsureAsync(List<KafkaRecord> records, CancellationToken cancellationToken)
    {
        OrderedDictionary<string, Wanted>? wanted = null;
        foreach (var record in records)
        {
            if (!_ready.Contains(record.Topic) && wanted?.ContainsKey(record.Topic) != true)
                (wanted ??= [])[record.Topic] = new Wanted(TopicPlan.Of(record.Topic, options), record.Cause.Position);
        }

        return wanted is null ? default : EnsureAllAsync([.. wanted.Values], cancellationToken);
    }

    public ValueTask EnsureAsync(TopicPlan topic, CancellationToken cancellationToken) =>
        EnsureAllAsync([new Wanted(topic, FirstChange: null)], cancellationToken);

    private static Exception Refusal(Wanted topic, Error error)
    {
        var message = TopicRefusals.Explain(topic.Plan.Name, error);
        return error.Code switch
        {
            ErrorCode.TopicException => new SinkException(message) { Position = topic.FirstChange },
            ErrorCode.InvalidConfig or ErrorCode.InvalidPartitions or ErrorCode.InvalidRequest or ErrorCode.Local_InvalidArg =>
                new SinkException(message),

            // The others may pass without a restart: rights may be granted, brokers may come back, and someone may create it.
            _ => new KafkaException(new Error(error.Code, message)),
        };
    }

    private async ValueTask EnsureAllAsync(List<Wanted> wanted, CancellationToken cancellationToken)
    {
        _partitions ??= await admin.ListAsync(cancellationToken);
        var missing = wanted.FindAll(topic => !_partitions.ContainsKey(topic.Plan.Name));
        foreach (var (index, topic) in missing.Index())
        {
            var earlier = missing.Take(index).Select(other => other.Plan.Name);
            if (TopicRefusals.CollisionOf(topic.Plan.Name, _partitions.Keys.Concat(earlier)) is { } collision)
                throw Refusal(topic, collision);
        }

        var toCreate = missing.Select(topic => topic.Plan).Where(plan => options.CreateTopics || plan.IsForPosition).ToList();
        var answers = toCreate.Count == 0 ? [] : await TopicRefusals.AskAsync(admin, toCreate, validateOnly: false, cancellationToken);
        foreach (var (topic, _) in answers.Where(answer => !answer.Value.IsError))
        {
            watch.NoteNew(topic);
            log.Created(topic);
        }

        foreach (var topic in missing)
            _partitions[topic.Plan.Name] = await AwaitAsync(topic, answers.GetValueOrDefault(topic.Plan.Name), cancellationToken);
        _ready.UnionWith(wanted.Select(topic => topic.Plan.Name));
        watch.Follow(wanted.Select(topic => topic.Plan));
    }

    /// <summary>Acts on the answer to the request to create a topic, if one was made. Returns the topic's number of partitions.</summary>
    private async Task<int> AwaitAsync(Wanted topic, Error? answer, CancellationToken cancellationToken)
    {
        var name = topic.Plan.Name;

        // RequestTimedOut means that the topic is still being created.
        if (answer?.Code is ErrorCode.NoError or ErrorCode.TopicAlreadyExists or ErrorCode.RequestTimedOut)
        {
            return await admin.WaitForAsync(name, brokerMayCreate: false, cancellationToken)
                ?? throw new KafkaException(new Error(ErrorCode.LeaderNotAvailable, $"The new topic {name} has not reached the brokers"));
        }

        // A cluster that refuses the request itself may still create a topic when it is asked about one.
        if (answer is { Code: not (ErrorCode.UnsupportedVersion or ErrorCode.PolicyViolation) })
            throw Refusal(topic, answer);
        if (await admin.WaitForAsync(name, brokerMayCreate: true, cancellationToken) is not { } partitions)
        {
            throw answer is null
                ? new KafkaException(new Error(ErrorCode.UnknownTopicOrPart, TopicRefusals.NotToBeCreated(name)))
                : Refusal(topic, answer);
        }

        watch.NoteNew(name);
        if (answer is not null && !topic.Plan.IsAllDefault)
            log.NotCreated(name, answer.Reason);
        return partitions;
    }

    private sealed record Wanted(TopicPlan Plan, Position? FirstChange);
}
