using CdcService.Replication;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The topics that records have before any transform.</summary>
/// <param name="Of">Gives a table's topic, or for null that of logical messages.</param>
/// <param name="Transactions">The topic of transactions' boundaries.</param>
/// <param name="Heartbeats">The topic of heartbeats.</param>
internal sealed record DebeziumTopics(Func<Table?, string> Of, string Transactions, string Heartbeats)
{
    /// <summary>Debezium's own names. A sink other than Kafka needs them only for its transforms.</summary>
    public static DebeziumTopics Default(DebeziumSettings settings)
    {
        return new(
            table => table is null ? Join($"{settings.Prefix}.message") : Join(settings.Prefix, table.Schema, table.Name),
            Join(settings.Prefix, "transaction"),
            Join("__debezium-heartbeat", settings.Prefix));

        string Join(params string[] parts) => DebeziumFormat.TopicPart(string.Join(settings.Delimiter, parts));
    }
}
