using System.Text;
using Confluent.Kafka;

namespace CdcService.Support;

public sealed record ReadRecord(
    string Topic,
    int Partition,
    long Offset,
    string? Key,
    string? Value,
    IReadOnlyDictionary<string, string> Headers);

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
        _partitions = partitions;
        _servers = cluster.BootstrapServers;
        var config = new ConsumerConfig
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
        };
        _consumer = new ConsumerBuilder<string?, string?>(config).SetLogHandler((_, _) => { }).Build();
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
        return new TopicReader(cluster, [.. topics.SelectMany(PartitionsOf)]);

        IEnumerable<TopicPartition> PartitionsOf(string topic) =>
            Enumerable.Range(0, partitions).Select(partition => new TopicPartition(topic, partition));
    }

    /// <summary>Waits until everything that the topics hold now has been read, and returns it.</summary>
    public async Task<List<ReadRecord>> ReadToEndAsync()
    {
        // A second client asks for the end offsets, because a reader of committed records may be told an end that lacks the
        // last transaction. A new client is also unaffected by earlier outages.
        var config = new ConsumerConfig { BootstrapServers = _servers, GroupId = "ends", IsolationLevel = IsolationLevel.ReadUncommitted };
        using var ends = new ConsumerBuilder<Ignore, Ignore>(config).SetLogHandler((_, _) => { }).Build();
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
                // The last offsets may belong to a transaction's markers, which are not delivered as records.
                lock (_records)
                    _next[result.TopicPartition] = result.Offset;
                continue;
            }

            var message = result.Message;
            var headers = message.Headers.ToDictionary(
                header => header.Key,
                header => Encoding.UTF8.GetString(header.GetValueBytes() ?? []));
            lock (_records)
            {
                _records.Add(new ReadRecord(result.Topic, result.Partition, result.Offset, message.Key, message.Value, headers));
                _next[result.TopicPartition] = result.Offset + 1;
            }
        }
    }
}
