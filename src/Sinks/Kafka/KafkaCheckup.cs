using CdcService.Replication;
using CdcService.Sinks.Formats.Registry;
using Confluent.Kafka;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Kafka;

/// <summary>The sink's part of <c>cdc doctor</c>. It writes no record, creates no topic and fences no producer.</summary>
internal static class KafkaCheckup
{
    public static Task ReachAsync(KafkaSinkOptions options, CancellationToken cancellationToken) =>
        WithAdminAsync(options, async admin =>
        {
            await admin.ListAsync(cancellationToken);
            using var registry = options.SchemaRegistry is { } used ? new RegistryClient(used) : null;
            registry?.Check();
        });

    public static Task ExamineAsync(KafkaSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken) =>
        WithAdminAsync(options, async admin =>
        {
            var listed = await admin.ListAsync(cancellationToken);
            var topics = new TopicCheck(admin, options, checkup);
            if (options.TransactionalId is not null)
            {
                var id = await Task.Run(() => TransactionCheck.Run(options, listed.Keys, checkup, cancellationToken), cancellationToken);
                topics.Add(TopicPlan.OfPosition(TransactionalIds.TopicOf(id), options));
            }

            await topics.RunAsync(listed.Keys, cancellationToken);
        });

    private static async Task WithAdminAsync(KafkaSinkOptions options, Func<KafkaAdmin, Task> check)
    {
        _ = new TopicNames(options);

        // The properties are checked as a run has them. A producer takes its transactional id only when it is told to.
        var settings = ProducerSettings.Of(options);
        var log = new KafkaLog(NullLogger.Instance);
        using var producer = KafkaClients.Producer(settings, options, log);
        using var admin = new KafkaAdmin(producer.Handle, options, log);
        try
        {
            await check(admin);
        }
        catch (KafkaException e)
        {
            throw new CdcException(CdcErrorKind.Failure, $"{e.Error.Reason.TrimEnd('.')}.", e);
        }
    }
}
