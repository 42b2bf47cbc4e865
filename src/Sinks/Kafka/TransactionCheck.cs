using System.Globalization;
using CdcService.Replication;
using Confluent.Kafka;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Kafka;

/// <summary>The doctor's checks of the transactional id.</summary>
internal static class TransactionCheck
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(15);

    // Before the first run the pipeline has no id, and one like it shows whether the user may use any.
    private static readonly History Unborn = new("0000000000000000", -1, -1, 0);

    public static string Foreign(string id) =>
        $"The position under the transactional id {id} is another pipeline's, or from before the slot was replaced. "
        + "If two pipelines use that id, give each its own transactionalId.";

    /// <summary>Returns the id that the sink would use.</summary>
    public static string Run(KafkaSinkOptions options, ICollection<string> topics, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        var log = new KafkaLog(NullLogger.Instance);
        var id = options.TransactionalId!;
        using (var reader = new PositionReader(options, log))
        {
            if (options.HasDefaultId)
                id = new TransactionalIds(id, checkup.History ?? Unborn, topics, ReadLast).Choose();
            var topic = TransactionalIds.TopicOf(id);
            var last = topics.Contains(topic) ? ReadLast(topic, _ => true) : null;
            if (last is not null && checkup.History is { } history && !StoredPosition.IsOf(history, last))
                checkup.Warn(Foreign(id));

            byte[]? ReadLast(string name, Func<byte[], bool> isWanted) => reader.ReadLast(name, isWanted, cancellationToken);
        }

        var answer = Probe(options, id, log);
        if (answer.Code is ErrorCode.InvalidTransactionTimeout or ErrorCode.NoError)
            return id;
        var isStandIn = id != options.TransactionalId && checkup.History is null;
        var shownId = isStandIn ? $"prefix {options.TransactionalId}." : id;
        checkup.Fail($"Transactions cannot begin: {KafkaAdvice.Explain(answer, topic: null, shownId).TrimEnd('.')}.");
        return id;
    }

    /// <summary>
    /// Asks for the id with a timeout of 24 days. A broker checks the user's right first, and then refuses the timeout before it
    /// touches the id. So the producer of a running service is not fenced.
    /// </summary>
    private static Error Probe(KafkaSinkOptions options, string id, KafkaLog log)
    {
        var settings = ConnectionSettings.Of(options);
        settings["transactional.id"] = id;
        settings["transaction.timeout.ms"] = (int.MaxValue - 1000).ToString(CultureInfo.InvariantCulture);
        settings["socket.timeout.ms"] = "10000";
        using var producer = KafkaClients.Producer(settings, options, log);
        try
        {
            producer.InitTransactions(Patience);
            return ErrorCode.NoError;
        }
        catch (KafkaException e)
        {
            // librdkafka keeps looking for a coordinator that is not available, and does not say so.
            var hasNoCoordinator = e.Error.Code == ErrorCode.Local_TimedOut;
            return hasNoCoordinator ? new Error(ErrorCode.GroupCoordinatorNotAvailable, "no transaction coordinator answers") : e.Error;
        }
    }
}
