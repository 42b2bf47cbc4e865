using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Why a topic cannot be created, in the same words for a run and for <c>cdc doctor</c>.</summary>
internal static class TopicRefusals
{
    /// <summary>Creates or validates topics. A topic that is refused for its tuning is tried again without that.</summary>
    public static async Task<Dictionary<string, Error>> AskAsync(
        IKafkaAdmin admin, List<TopicPlan> topics, bool validateOnly, CancellationToken cancellationToken)
    {
        var answers = await admin.CreateAsync(topics, validateOnly, cancellationToken);
        var untuned = topics
            .Where(topic => topic.Tuning is not null)
            .Where(topic => answers[topic.Name].Code is ErrorCode.PolicyViolation or ErrorCode.InvalidConfig or ErrorCode.InvalidRequest)
            .Select(topic => topic with { Tuning = null })
            .ToList();
        if (untuned.Count == 0)
            return answers;
        foreach (var (topic, answer) in await admin.CreateAsync(untuned, validateOnly, cancellationToken))
            answers[topic] = answer;
        return answers;
    }

    /// <summary>
    /// The refusal of a topic whose name differs from another's only in dots and underscores, which Kafka counts as the same.
    /// Null if there is no such other.
    /// </summary>
    public static Error? CollisionOf(string topic, IEnumerable<string> others)
    {
        var unified = topic.Replace('.', '_');
        var twin = others.FirstOrDefault(other => other.Length == topic.Length && other != topic && other.Replace('.', '_') == unified);
        return twin is null ? null : new Error(ErrorCode.TopicException, $"it collides with {twin}, as Kafka counts dots as underscores");
    }

    public static string Explain(string topic, Error error)
    {
        var fix = error.Code switch
        {
            ErrorCode.TopicAuthorizationFailed or ErrorCode.ClusterAuthorizationFailed =>
                "Grant the user Create and Write on it. Or create it yourself, and grant Write",
            ErrorCode.TopicException => "Give it another name with topic or topics.rename",
            ErrorCode.InvalidReplicationFactor => "Lower topics.replicas, or start more brokers",
            ErrorCode.InvalidPartitions => "Correct topics.partitions",
            ErrorCode.InvalidConfig or ErrorCode.InvalidRequest or ErrorCode.PolicyViolation or ErrorCode.Local_InvalidArg =>
                "Correct the sink's topics settings, or create it yourself",
            ErrorCode.UnsupportedVersion => "Create it yourself",
            _ => "Check that the cluster's controller is up, or create it yourself",
        };
        return $"The topic {topic} cannot be created: {error.Reason.TrimEnd('.')}. {fix}.";
    }

    public static string NotToBeCreated(string topic) =>
        $"The topic {topic} does not exist, and topics.create is false. Create it, or set topics.create to true.";
}
