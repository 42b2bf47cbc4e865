using System.Text;
using Confluent.Kafka;

namespace CdcService.Support;

public sealed record ReadRecord(string Topic, int Partition, long Offset, string? Key, string? Value, IReadOnlyDictionary<string, string> Headers);

/// <summary>Reads topics from their start, in the background, since the stand-in forgets old records.</summary>
public sealed class TopicReader : IDisposable
{
    private readonly IConsumer<string?, string?> _consumer;
    private readonly List<TopicPartition> _partitions;
    private readonly string _servers;
    private readonly Dictionary<TopicPartition, long> _next = [];
    private readonly List<ReadRecord> _records = [];
    private readonly CancellationTokenSource _stop = new();
    private readonly Task _reading;

    private TopicReader(KafkaCluster cluster, List<TopicPartition> partitions)
    {
        (_partitions, _servers) = (partitions, cluster.BootstrapServers);
        _consumer = new ConsumerBuilder<string?, string?>(new ConsumerConfig
        {
            BootstrapServers = cluster.BootstrapServers,
            GroupId = Guid.NewGuid().ToString(),
            EnableAutoCommit = false,
            EnablePartitionEof = true,
            IsolationLevel = IsolationLevel.ReadCommitted,
            AutoOffsetReset = AutoOffsetReset.Error,
            FetchWaitMaxMs = 10,
            FetchErrorBackoffMs = 20,
            ReconnectBackoffMaxMs = 200,
        }).SetLogHandler((_, _) => { }).Build();
        _consumer.Assign(partitions.Select(partition => new TopicPartitionOffset(partition, 0)));
        _reading = Task.Factory.StartNew(Read, TaskCreationOptions.LongRunning);
    }

    public List<ReadRecord> Records
    {
        get
        {
            if (_reading.IsFaulted)
                _reading.GetAwaiter().GetResult();
            lock (_records)
                return [.. _records];
        }
    }

    /// <summary>Creates the topics, and starts to read them.</summary>
    public static async Task<TopicReader> CreateAsync(KafkaCluster cluster, int partitions, params IEnumerable<string> topics)
    {
        foreach (var topic in topics)
            await cluster.CreateTopicAsync(topic, partitions);
        return new TopicReader(cluster, [.. topics.SelectMany(topic => Enumerable.Range(0, partitions).Select(partition => new TopicPartition(topic, partition)))]);
    }

    /// <summary>All that the topics hold now.</summary>
    public async Task<List<ReadRecord>> ReadToEndAsync()
    {
        // A reader of committed records is told an end that may lack the last transaction. This client has also seen no outage.
        using var ends = new ConsumerBuilder<Ignore, Ignore>(new ConsumerConfig { BootstrapServers = _servers, GroupId = "ends", IsolationLevel = IsolationLevel.ReadUncommitted }).SetLogHandler((_, _) => { }).Build();
        foreach (var partition in _partitions)
        {
            var end = ends.QueryWatermarkOffsets(partition, Wait.Deadline).High.Value;
            await Wait.Until(() => _reading.IsFaulted || NextOf(partition) >= end);
        }

        return Records;
    }

    public void Dispose()
    {
        _stop.Cancel();
        Task.WhenAny(_reading).Wait();
        _consumer.Dispose();
        _stop.Dispose();
    }

    private long NextOf(TopicPartition partition)
    {
        lock (_records)
            return _next.GetValueOrDefault(partition);
    }

    private void Read()
    {
        while (!_stop.IsCancellationRequested)
        {
            if (_consumer.Consume(50) is not { } result)
                continue;
            if (result.IsPartitionEOF)
            {
                // The last offsets may be a transaction's markers, which are no records.
                lock (_records)
                    _next[result.TopicPartition] = result.Offset;
                continue;
            }

            var headers = result.Message.Headers.ToDictionary(header => header.Key, header => Encoding.UTF8.GetString(header.GetValueBytes() ?? []));
            lock (_records)
            {
                _records.Add(new ReadRecord(result.Topic, result.Partition, result.Offset, result.Message.Key, result.Message.Value, headers));
                _next[result.TopicPartition] = result.Offset + 1;
            }
        }
    }
}
