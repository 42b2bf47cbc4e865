using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

/// <summary>Puts Kafka's errors in words that name the cause and the fix.</summary>
internal static class KafkaAdvice
{
    /// <summary>How librdkafka's report of a failure to get a token begins.</summary>
    public const string NoToken = "Failed to acquire SASL OAUTHBEARER token";

    // librdkafka gives most failures to connect one code, so only its text tells them apart. The first match counts.
    private static readonly (string Sign, string Fix)[] LoginFixes =
    [
        (NoToken, "The sink cannot log in without a token"),
        ("certificate required", "The broker wants a client certificate. Set ssl.certificate.location and ssl.key.location"),
        ("bad certificate", "The broker wants another client certificate. Check ssl.certificate.location and ssl.key.location"),
        ("alert certificate", "The broker refuses the client's certificate. Check ssl.certificate.location"),
        ("alert unknown ca", "The broker does not trust the issuer of the client's certificate. Check ssl.certificate.location"),
        ("certificate verify failed", "Set ssl.ca.location to the issuer of the broker's certificate, and use a host name that it has"),
        ("Unsupported SASL mechanism", "Set sasl.mechanism to one that the broker offers"),
        ("SASL authentication error", "Check sasl.username and sasl.password, or the token"),
        ("Authentication failed", "Check sasl.username and sasl.password, or the token"),
    ];

    /// <summary>The fix if a failure to connect is a refusal, which waiting will not cure. Otherwise null.</summary>
    public static string? ForLogin(string cause) =>
        Array.Find(LoginFixes, known => cause.Contains(known.Sign, StringComparison.OrdinalIgnoreCase)).Fix;

    public static string Unreachable(string cause)
    {
        var fix = ForLogin(cause) ?? "Check bootstrapServers and security.protocol, and that the brokers are up";
        return $"Cannot connect to Kafka: {cause.TrimEnd('.')}. {fix}";
    }

    /// <summary>An error of a write, with its fix if one is known.</summary>
    public static string Explain(Error error, string? topic, string? transactionalId)
    {
        var subject = topic is null ? "" : $" (topic {topic})";
        var reason = $"{error.Reason.TrimEnd('.')}{subject}";
        return FixFor(error.Code, topic ?? "of each table", transactionalId) is { } fix ? $"{reason}. {fix}" : reason;
    }

    /// <summary>The error that a line of librdkafka's log quotes, among those that have a fix.</summary>
    public static ErrorCode? CodeIn(string line) => Enum.GetValues<ErrorCode>()
        .Where(code => FixFor(code, "", null) is not null && line.Contains(code.GetReason(), StringComparison.Ordinal))
        .OrderByDescending(code => code.GetReason().Length)
        .Cast<ErrorCode?>()
        .FirstOrDefault();

    private static string? FixFor(ErrorCode code, string topic, string? id) => code switch
    {
        ErrorCode.TopicAuthorizationFailed => $"Grant the user Write on the topic {topic}",
        ErrorCode.ClusterAuthorizationFailed => "Grant the user Write on the topics, or before Kafka 2.8 IdempotentWrite on the cluster",
        ErrorCode.TransactionalIdAuthorizationFailed =>
            $"Grant the user Write on the transactional id {id}, or set transactionalId to one that it may use",
        ErrorCode.Local_Fenced or ErrorCode.ProducerFenced or ErrorCode.InvalidProducerEpoch =>
            $"Either a transaction outlasted transaction.timeout.ms, or another producer has taken the transactional id {id}. "
            + "If another pipeline uses it, give each its own transactionalId",
        ErrorCode.InvalidProducerIdMapping =>
            $"The broker has forgotten the transactional id {id}, as it does when that is idle for transactional.id.expiration.ms. "
            + "A new producer takes over",
        ErrorCode.InvalidTransactionTimeout => "Set the property transaction.timeout.ms to at most the broker's transaction.max.timeout.ms",
        ErrorCode.NotEnoughReplicas or ErrorCode.NotEnoughReplicasAfterAppend =>
            "Fewer replicas are in sync than the topic's min.insync.replicas. Bring its brokers back, or lower that setting",
        ErrorCode.GroupCoordinatorNotAvailable =>
            "The brokers' internal topics are not ready. With fewer than three brokers, lower transaction.state.log.replication.factor "
            + "and transaction.state.log.min.isr",
        ErrorCode.KafkaStorageError => "Check the disks of the partition's leader",
        ErrorCode.UnknownTopicOrPart or ErrorCode.Local_UnknownTopic or ErrorCode.Local_UnknownPartition =>
            "The topic may have been deleted",
        ErrorCode.UnsupportedCompressionType or ErrorCode.UnsupportedForMessageFormat =>
            "The service may not take compressed records. Set the property compression.type to none",
        ErrorCode.Local_MsgTimedOut =>
            "The transaction outlasted transaction.timeout.ms, as it can under a quota. Smaller ones follow; or raise that property",
        _ => null,
    };
}
