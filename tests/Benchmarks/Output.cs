using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Benchmarks;

/// <summary>A kind of sink: its entry in cdc.json, and how many events it holds after a run.</summary>
internal sealed record Output(Func<Destinations, Task<object>> PrepareAsync, Func<Destinations, long> Count)
{
    public const int Partitions = 4;

    private static readonly Lazy<Task<RegistryStandIn>> Registry = new(() => RegistryStandIn.StartAsync());

    public static Output Audit { get; } = new(
        _ => Task.FromResult<object>(new { name = "audit", type = "audit", directory = "audit" }),
        to => Directory.GetFiles(to.Directory["audit"], "*.jsonl").Sum(Lines));

    public static Output File(string format = "json") => new(
        _ => Task.FromResult<object>(new { name = $"file-{format}", type = "file", path = $"{format}.jsonl", format }),
        to => Lines(to.Directory[$"{format}.jsonl"]));

    /// <summary>The Debezium format is without schemas. With <paramref name="avro"/>, keys and values are in Avro.</summary>
    /// <remarks>The stand-in answers at once, unlike a broker. <paramref name="delay"/> holds each answer back, in milliseconds.</remarks>
    public static Output Kafka(string format = "json", bool avro = false, int delay = 0) => new(
        async to =>
        {
            await to.Kafka.CreateTopicAsync(to.Topic, Partitions);
            if (to.Kafka.IsStandIn)
                to.Kafka.SetRoundTrip(delay);
            var sink = new Dictionary<string, object>
            {
                ["name"] = "kafka",
                ["type"] = "kafka",
                ["bootstrapServers"] = to.Kafka.BootstrapServers,
                ["topic"] = to.Topic,
                ["format"] = format,
            };
            if (format == "debezium")
                sink["debezium"] = new { schemas = false };
            if (avro)
                sink["schemaRegistry"] = new { url = RegistryStandIn.RealUrl ?? (await Registry.Value).Url };
            return sink;
        },
        to =>
        {
            var config = new ConsumerConfig { BootstrapServers = to.Kafka.BootstrapServers, GroupId = to.Topic };
            using var consumer = new ConsumerBuilder<Ignore, Ignore>(config).Build();
            return Enumerable.Range(0, Partitions)
                .Select(partition => new TopicPartition(to.Topic, partition))
                .Sum(partition => consumer.QueryWatermarkOffsets(partition, Wait.Deadline).High.Value);
        });

    private static long Lines(string path)
    {
        using var file = System.IO.File.OpenRead(path);
        var block = new byte[1 << 20];
        var lines = 0L;
        while (file.Read(block) is > 0 and var count)
            lines += block.AsSpan(0, count).Count((byte)'\n');
        return lines;
    }
}

/// <summary>Where one run's sinks write.</summary>
internal sealed record Destinations(TempDirectory Directory, KafkaCluster Kafka, string Topic);
