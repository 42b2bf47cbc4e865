using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>How a topic is to be created. What is null is left to the broker.</summary>
internal sealed record TopicPlan(string Name, int? Partitions, int? Replicas, IReadOnlyDictionary<string, string> Settings)
{
    public const string CleanupPolicy = "cleanup.policy";

    /// <summary>Settings that are only an advantage. They are left out if the cluster refuses them, and never compared.</summary>
    public IReadOnlyDictionary<string, string>? Tuning { get; init; }

    /// <summary>Whether it is the position topic, which is created whatever <c>topics.create</c> says.</summary>
    public bool IsForPosition { get; init; }

    public bool IsAllDefault => this is { Partitions: null, Replicas: null, Settings.Count: 0 };

    public static TopicPlan Of(string topic, KafkaSinkOptions options)
    {
        var group = options.TopicGroups.Find(group => group.Has(topic));
        var settings = group?.Settings ?? options.TopicSettings.AsReadOnly();
        return new TopicPlan(topic, group?.Partitions ?? options.Partitions, group?.Replicas ?? options.Replicas, settings);
    }

    /// <summary>Only closed segments are compacted, so they are made small. Confluent Cloud takes none below 50 MB.</summary>
    public static TopicPlan OfPosition(string topic, KafkaSinkOptions options) =>
        new(topic, Partitions: 1, options.Replicas, new Dictionary<string, string> { [CleanupPolicy] = "compact" })
        {
            Tuning = new Dictionary<string, string> { ["segment.bytes"] = "52428800" },
            IsForPosition = true,
        };

    public TopicSpecification ToSpecification() => new()
    {
        Name = Name,
        NumPartitions = Partitions ?? -1,
        ReplicationFactor = (short)(Replicas ?? -1),
        Configs = Settings.Concat(Tuning ?? Enumerable.Empty<KeyValuePair<string, string>>()).ToDictionary(),
    };

    /// <summary>A sentence on how an existing topic differs from the plan, as far as that can be seen. Null if it does not.</summary>
    public string? DifferenceFrom(TopicFacts topic)
    {
        var differences = new List<string>();
        if (Partitions is { } partitions && partitions != topic.Partitions && !IsForPosition)
            differences.Add($"{topic.Partitions} partition(s), not {partitions}");
        if (Replicas is { } replicas && replicas != topic.Replicas)
            differences.Add($"{topic.Replicas} replica(s), not {replicas}");
        foreach (var (name, wanted) in Settings)
        {
            if (topic.Settings?.GetValueOrDefault(name) is { } actual && !ItemsOf(actual).SetEquals(ItemsOf(wanted)))
                differences.Add($"{name}={actual}, not {wanted}");
        }

        if (differences.Count == 0)
            return null;
        return $"The topic {Name} has {string.Join("; ", differences)}. cdc does not alter a topic that exists, so change it yourself.";
    }

    private static HashSet<string> ItemsOf(string list) =>
        list.Split(',', StringSplitOptions.TrimEntries).ToHashSet(StringComparer.OrdinalIgnoreCase);
}
