using CdcService.Support;
using Confluent.Kafka;

namespace CdcService.Benchmarks;

/// <summary>Measures the published program into a sink, and refuses the figure unless the output is complete.</summary>
internal sealed class Outputs(string executable)
{
    public async Task<Measurement> ToFileAsync(object source, long rows)
    {
        using var cdc = new CdcProgram(executable);
        var result = await RunAsync(cdc, source, new { name = "file", type = "file", path = "changes.jsonl" });
        Require(rows, File.ReadLines(cdc.Directory["changes.jsonl"]).LongCount());
        return result;
    }

    public async Task<Measurement> ToAuditAsync(object source, long rows)
    {
        using var cdc = new CdcProgram(executable);
        var result = await RunAsync(cdc, source, new { name = "audit", type = "audit", directory = "audit" });
        Require(rows, Directory.GetFiles(cdc.Directory["audit"], "*.jsonl").Sum(segment => File.ReadLines(segment).LongCount()));
        return result;
    }

    /// <summary>Fills a file sink, and returns the measuring of its verification.</summary>
    public async Task<Func<Task<Measurement>>> PrepareVerifyAsync(CdcProgram cdc, object source)
    {
        await RunAsync(cdc, source, new { name = "file", type = "file", path = "changes.jsonl" });
        return () => Measurement.OfAsync(executable, "verify", "--config", cdc.ConfigPath);
    }

    public async Task<Measurement> ToKafkaAsync(object source, long rows)
    {
        const int Partitions = 4;
        using var cdc = new CdcProgram(executable);
        using var kafka = KafkaCluster.RealOrStandIn();
        var topic = $"bench-{Guid.NewGuid():N}";
        await kafka.CreateTopicAsync(topic, Partitions);
        var result = await RunAsync(cdc, source, new { name = "kafka", type = "kafka", bootstrapServers = kafka.BootstrapServers, topic });

        using var consumer = new ConsumerBuilder<Ignore, Ignore>(new ConsumerConfig { BootstrapServers = kafka.BootstrapServers, GroupId = topic }).Build();
        Require(rows, Enumerable.Range(0, Partitions).Sum(partition => consumer.QueryWatermarkOffsets(new TopicPartition(topic, partition), Wait.Deadline).High.Value));
        return result;
    }

    private static void Require(long expected, long actual)
    {
        if (actual != expected)
            throw new InvalidOperationException($"The sink has {actual} events, and should have {expected}.");
    }

    private Task<Measurement> RunAsync(CdcProgram cdc, object source, object sink)
    {
        cdc.Configure(new { source, sinks = new[] { sink } });
        return Measurement.OfAsync(executable, "run", "--until-caught-up", "--config", cdc.ConfigPath);
    }
}
