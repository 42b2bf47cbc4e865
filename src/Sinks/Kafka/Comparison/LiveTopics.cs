using System.Buffers.Binary;
using System.Diagnostics;
using Confluent.Kafka;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>Reads what has been written to the connector's topics since a start. It joins no group, and commits no offset.</summary>
internal sealed class LiveTopics : IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    private readonly IConsumer<byte[]?, byte[]?> _consumer;
    private readonly IAdminClient _admin;
    private readonly bool _hashesAsJava;
    private readonly HashSet<TopicPartition> _assigned = [];
    private Dictionary<string, int> _partitionCounts = [];
    private Dictionary<TopicPartition, long> _next = [];
    private Dictionary<TopicPartition, long> _ends = [];
    private long _bytes;

    public LiveTopics(KafkaSinkOptions options)
    {
        // Records that retention has removed must not be passed over in silence.
        _consumer = KafkaClients.Consumer(options, new KafkaLog(NullLogger.Instance), AutoOffsetReset.Error);
        _admin = new DependentAdminClientBuilder(_consumer.Handle).Build();
        _hashesAsJava = !options.Properties.TryGetValue("partitioner", out var partitioner)
            || partitioner.StartsWith("murmur2", StringComparison.Ordinal);
    }

    public bool IsFull => _bytes > RawRecord.MostBytes;

    /// <summary>A transform may route a record anywhere, so the ends of all topics are noted.</summary>
    public void NoteStart() => _next = EndsOf(_ => true);

    public void NoteEnd() => _ends = EndsOf(_ => true);

    public bool IsAheadOfEnd(RawRecord record) => record.Offset < _ends.GetValueOrDefault(new(record.Topic, record.Partition));

    /// <summary>Adds the records that the wanted topics hold now, and that were not read before.</summary>
    public void ReadToEnd(Func<string, bool> isWanted, List<RawRecord> records, CancellationToken cancellationToken)
    {
        var unread = EndsOf(isWanted)
            .Where(end => end.Value > _next.GetValueOrDefault(end.Key))
            .ToDictionary();
        var added = unread.Keys
            .Where(_assigned.Add)
            .Select(partition => new TopicPartitionOffset(partition, _next.GetValueOrDefault(partition, Offset.Beginning)))
            .ToList();
        if (added.Count > 0)
            _consumer.IncrementalAssign(added);

        var silence = Stopwatch.StartNew();
        while (unread.Count > 0 && !IsFull)
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (silence.Elapsed > Patience)
                throw new KafkaException(new Error(ErrorCode.Local_TimedOut, $"no record comes from {unread.Keys.First()}"));
            if (_consumer.Next(TimeSpan.FromMilliseconds(100)) is not { } result)
                continue;
            silence.Restart();

            // The last offsets may belong to a transaction's markers, which only the end of the partition gets past.
            var next = result.IsPartitionEOF ? result.Offset.Value : result.Offset.Value + 1;
            _next[result.TopicPartition] = next;
            if (next >= unread.GetValueOrDefault(result.TopicPartition))
                unread.Remove(result.TopicPartition);
            if (result.IsPartitionEOF)
                continue;
            records.Add(Copy(result));
            _bytes += records[^1].Size;
        }
    }

    public void Dispose()
    {
        _admin.Dispose();
        _consumer.Dispose();
    }

    /// <summary>MurmurHash2 with the seed of Kafka's Java producer, made positive as there.</summary>
    private static int HashOf(ReadOnlySpan<byte> key)
    {
        const uint Multiplier = 0x5BD1E995;
        var hash = 0x9747B28C ^ (uint)key.Length;
        for (; key.Length >= sizeof(uint); key = key[sizeof(uint)..])
        {
            var word = BinaryPrimitives.ReadUInt32LittleEndian(key) * Multiplier;
            hash = (hash * Multiplier) ^ ((word ^ (word >> 24)) * Multiplier);
        }

        for (var i = 0; i < key.Length; i++)
            hash ^= (uint)key[i] << (8 * i);
        if (!key.IsEmpty)
            hash *= Multiplier;
        hash = (hash ^ (hash >> 13)) * Multiplier;
        return (int)((hash ^ (hash >> 15)) & int.MaxValue);
    }

    private RawRecord Copy(ConsumeResult<byte[]?, byte[]?> result)
    {
        var message = result.Message;
        var partitions = _partitionCounts.GetValueOrDefault(result.Topic, 1);
        return new RawRecord(result.Topic, message.Key, message.Value, [.. message.Headers.Select(Copy)])
        {
            Partition = result.Partition,
            Offset = result.Offset,
            Timestamp = message.Timestamp.UnixTimestampMs,
            PartitionOfKey = _hashesAsJava && message.Key is { } key ? HashOf(key) % partitions : null,
        };
    }

    private static (string, byte[]?) Copy(IHeader header) => (header.Key, header.GetValueBytes());

    /// <summary>Asking for one topic by name could create it, so all are listed.</summary>
    private Dictionary<TopicPartition, long> EndsOf(Func<string, bool> isWanted)
    {
        var topics = _admin.GetMetadata(Patience).Topics.FindAll(topic => isWanted(topic.Topic) && topic.Partitions.Count > 0);
        _partitionCounts = topics.ToDictionary(topic => topic.Topic, topic => topic.Partitions.Count);
        var partitions = topics
            .SelectMany(topic => topic.Partitions, (topic, partition) => (topic.Topic, Partition: partition))
            .Where(each => each.Partition.Leader >= 0)
            .Select(each => new TopicPartition(each.Topic, each.Partition.PartitionId))
            .ToList();
        if (partitions.Count == 0)
            return [];
        try
        {
            // The time -1 stands for the end. This asks each broker once, however many partitions it leads.
            var latest = new Timestamp(-1, TimestampType.CreateTime);
            var ends = _consumer.OffsetsForTimes(partitions.Select(partition => new TopicPartitionTimestamp(partition, latest)), Patience);
            return ends.ToDictionary(end => end.TopicPartition, end => end.Offset.Value);
        }
        catch (KafkaException e) when (e.Error.Code != ErrorCode.Local_TimedOut)
        {
            // One partition's error fails the whole request, and not every server answers for several partitions at once.
            return partitions.ToDictionary(partition => partition, EndOf);
        }

        long EndOf(TopicPartition partition) => _consumer.QueryWatermarkOffsets(partition, Patience).High.Value;
    }
}
