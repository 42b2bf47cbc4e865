using System.Diagnostics;
using System.Text;
using CdcService.Replication;
using Confluent.Kafka;
using Confluent.Kafka.Admin;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Kafka;

/// <summary>Reads topics, all at once, from their start to where they ended when the reading began.</summary>
internal static class TopicScan
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);
    private static readonly TimeSpan Step = TimeSpan.FromMilliseconds(100);

    /// <summary>Returns the topics that could not be read to their end, because a transaction stayed open in them.</summary>
    public static async Task<HashSet<string>> ReadAsync(
        KafkaSinkOptions options,
        IEnumerable<string> topics,
        Action<ConsumeResult<byte[]?, byte[]?>> take,
        CancellationToken cancellationToken)
    {
        var log = new KafkaLog(NullLogger.Instance);
        try
        {
            using var consumer = KafkaClients.Consumer(options, log);
            using var admin = new KafkaAdmin(consumer.Handle, options, log);
            var ends = new PartitionEnds(await EndsOfAsync(admin, topics, cancellationToken));
            consumer.Assign(ends.Unread.Select(partition => new TopicPartitionOffset(partition, Offset.Beginning)));
            await Task.Run(() => Read(consumer, ends, take, cancellationToken), cancellationToken);
            return [.. ends.Unread.Select(partition => partition.Topic)];
        }
        catch (KafkaException e)
        {
            var topic = (e as ConsumeException)?.ConsumerRecord?.Topic is { } named ? $" (topic {named})" : "";
            var fix = e.Error.Code == ErrorCode.TopicAuthorizationFailed ? " Grant the user Read on the sink's topics." : "";
            throw new CdcException(CdcErrorKind.Failure, $"Cannot read from Kafka: {e.Error.Reason}{topic}.{fix}", e);
        }
    }

    /// <summary>The id of a record's event. A record that cdc did not write has the default.</summary>
    public static Position IdOf(ConsumeResult<byte[]?, byte[]?> record)
    {
        if (!record.Message.Headers.TryGetLastBytes("id", out var id) || id is null)
            return default;
        try
        {
            return Position.Parse(Encoding.UTF8.GetString(id));
        }
        catch (Exception e) when (e is FormatException or OverflowException)
        {
            return default;
        }
    }

    /// <summary>The end of each partition that has ever had a record. Open transactions count, so that what they hide is missed.</summary>
    private static async Task<Dictionary<TopicPartition, long>> EndsOfAsync(
        KafkaAdmin admin, IEnumerable<string> topics, CancellationToken cancellationToken)
    {
        var listed = await admin.ListAsync(cancellationToken);
        var wanted = new List<TopicPartitionOffsetSpec>();
        foreach (var topic in topics)
        {
            var partitions = listed.TryGetValue(topic, out var count) ? count : PartitionsOfUnlisted(admin, topic);
            for (var partition = 0; partition < partitions; partition++)
                wanted.Add(new() { TopicPartition = new TopicPartition(topic, partition), OffsetSpec = OffsetSpec.Latest() });
        }

        if (wanted.Count == 0)
            return [];
        var answer = await ListOffsetsAsync(admin, wanted).WaitAsync(cancellationToken);
        return answer.ResultInfos
            .Select(result => result.TopicPartitionOffsetError)
            .Where(end => end.Offset.Value != 0)
            .ToDictionary(end => end.TopicPartition, end => end.Offset.Value);
    }

    /// <summary>The client's own error says only that some partition has one, so that one is thrown instead.</summary>
    private static async Task<ListOffsetsResult> ListOffsetsAsync(KafkaAdmin admin, List<TopicPartitionOffsetSpec> wanted)
    {
        try
        {
            var request = new ListOffsetsOptions { IsolationLevel = IsolationLevel.ReadUncommitted, RequestTimeout = Patience };
            return await admin.Client.ListOffsetsAsync(wanted, request);
        }
        catch (ListOffsetsException e) when (e.Result.ResultInfos.Find(IsFailed)?.TopicPartitionOffsetError is { } failed)
        {
            var reason = $"{failed.Error.Reason} (topic {failed.Topic}, partition {failed.Partition.Value})";
            throw new KafkaException(new Error(failed.Error.Code, reason), e);
        }

        static bool IsFailed(ListOffsetsResultInfo result) => result.TopicPartitionOffsetError.Error.IsError;
    }

    /// <summary>A list of topics leaves out those that the user may not see, which must not pass for empty.</summary>
    private static int PartitionsOfUnlisted(KafkaAdmin admin, string topic)
    {
        var found = admin.Client.GetMetadata(topic, Patience).Topics[0];
        if (found.Error.IsError && found.Error.Code != ErrorCode.UnknownTopicOrPart)
            throw new KafkaException(new Error(found.Error.Code, $"{found.Error.Reason} (topic {topic})"));
        return found.Partitions.Count;
    }

    private static void Read(
        IConsumer<byte[]?, byte[]?> consumer,
        PartitionEnds ends,
        Action<ConsumeResult<byte[]?, byte[]?>> take,
        CancellationToken cancellationToken)
    {
        var progressedAt = Stopwatch.GetTimestamp();
        while (!ends.IsOver(Stopwatch.GetElapsedTime(progressedAt)))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (Stopwatch.GetElapsedTime(progressedAt) > Patience)
                throw new KafkaException(new Error(ErrorCode.Local_TimedOut, $"{ends.Unread.First()} does not answer. Check its leader"));
            if (consumer.Next(Step) is not { } record || !ends.Unread.Contains(record.TopicPartition))
                continue;
            if (ends.Advance(record.TopicPartition, record.Offset, record.IsPartitionEOF))
                take(record);
            progressedAt = Stopwatch.GetTimestamp();
        }
    }
}
