using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>What a cluster says about a topic. All but the name and the error is known only if there is no error.</summary>
internal sealed record TopicFacts(string Name, ErrorCode Error = ErrorCode.NoError)
{
    /// <summary>It differs for a topic that was deleted and created again. Null before Kafka 2.8.</summary>
    public string? Id { get; init; }

    public int Partitions { get; init; }

    public int Replicas { get; init; }

    /// <summary>The in-sync replicas of the partition that has the fewest. A partition without a leader counts as having none.</summary>
    public int LeastInSync { get; init; }

    /// <summary>What the user may do with the topic. Null if the broker does not say.</summary>
    public IReadOnlyList<AclOperation>? Rights { get; init; }

    /// <summary>Null if the user may not read them.</summary>
    public IReadOnlyDictionary<string, string>? Settings { get; init; }
}

/// <summary>The requests about topics. Each throws <see cref="KafkaException"/> if the cluster does not answer it.</summary>
internal interface IKafkaAdmin
{
    /// <summary>The topics that the user may see, each with its number of partitions. Asking for one by name could create it.</summary>
    Task<Dictionary<string, int>> ListAsync(CancellationToken cancellationToken);

    /// <summary>Describes topics, and creates none. Returns null if the cluster has no such request.</summary>
    Task<List<TopicFacts>?> DescribeAsync(IReadOnlyList<string> topics, bool withSettings, CancellationToken cancellationToken);

    /// <summary>Returns the broker's answer for each topic.</summary>
    Task<Dictionary<string, Error>> CreateAsync(IReadOnlyList<TopicPlan> topics, bool validateOnly, CancellationToken cancellationToken);

    /// <summary>Waits briefly for a topic that is being created, and returns its number of partitions, if it appears.</summary>
    /// <param name="topic">The topic's name.</param>
    /// <param name="brokerMayCreate">Whether a broker that creates missing topics with its own defaults is asked to.</param>
    /// <param name="cancellationToken">Cancels the wait.</param>
    Task<int?> WaitForAsync(string topic, bool brokerMayCreate, CancellationToken cancellationToken);
}
