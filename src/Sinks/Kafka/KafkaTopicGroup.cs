using System.Text.RegularExpressions;

namespace CdcService.Sinks;

/// <summary>How some topics are created. What a group leaves null is as for all other topics.</summary>
public sealed class KafkaTopicGroup
{
    /// <summary>A topic is in the group if one of these matches its name. Anchor them to match whole names.</summary>
    public List<Regex> Include { get; } = [];

    /// <summary>A topic is not in the group if one of these matches its name.</summary>
    public List<Regex> Exclude { get; } = [];

    /// <summary>The topics' partitions.</summary>
    public int? Partitions { get; set; }

    /// <summary>The topics' replication factor.</summary>
    public int? Replicas { get; set; }

    /// <summary>The topics' settings. They replace <see cref="KafkaSinkOptions.TopicSettings"/> as a whole.</summary>
    public IReadOnlyDictionary<string, string>? Settings { get; set; }

    internal bool Has(string topic) => Include.Exists(name => name.IsMatch(topic)) && !Exclude.Exists(name => name.IsMatch(topic));
}
