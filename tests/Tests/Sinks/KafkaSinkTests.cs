using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

/// <summary>These need no PostgreSQL, and run against the real cluster in <c>CDC_TEST_KAFKA</c> if there is one.</summary>
[Trait("Suite", "Kafka")]
[Trait("Suite", "Once")]
public sealed class KafkaSinkTests : IDisposable
{
    private readonly KafkaCluster _kafka = KafkaCluster.RealOrStandIn();
    private readonly string _topic = $"cdc-test-{Guid.NewGuid():N}";

    private KafkaSinkOptions Options => field ??= new() { BootstrapServers = _kafka.BootstrapServers, Topic = _topic };

    public void Dispose() => _kafka.Dispose();

    [Fact]
    public async Task Records_have_the_rows_key_the_id_in_a_header_and_tombstones_for_keys_that_are_gone()
    {
        Options.Topic = _topic + ".{schema}.{table}";
        using var reader = await TopicReader.CreateAsync(_kafka, 1, _topic + ".public.items");
        var buffer = new ChangeBuffer();
        var table = Synthetic.Table();
        buffer.Add(table, new Position(new Lsn(9), 1), 1);
        buffer.Add(table, new Position(new Lsn(9), 2), 2, operation: Operation.Update, oldId: 1);
        buffer.Add(table, new Position(new Lsn(9), 3), 2, operation: Operation.Delete);
        buffer.Add(table, new Position(new Lsn(9), 4), 0, operation: Operation.Truncate);

        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(buffer.Batch());

        var records = await reader.ReadToEndAsync();
        Assert.Equal(
            ["{\"id\":1} insert 1", "{\"id\":1}  2", "{\"id\":2} update 2", "{\"id\":2} delete 3", "{\"id\":2}  3", "{} truncate 4"],
            records.Select(record =>
                $"{record.Key} {JsonNode.Parse(record.Value ?? "{}")!["op"]} {Position.Parse(record.Headers["id"]).Ordinal}"));
        Assert.Null(records[1].Value);
    }

    [Fact]
    public async Task Keys_land_on_the_partitions_that_Javas_producer_picks()
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 7, _topic);

        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(Synthetic.Inserts(1, 200));

        // A value from the Java client's own test of the hash.
        Assert.Equal(-790332482, Murmur2("foobar"u8.ToArray()));
        var records = await reader.ReadToEndAsync();
        Assert.Equal(200, records.Count);
        Assert.All(records, record =>
        {
            var hash = Murmur2(System.Text.Encoding.UTF8.GetBytes(record.Key!));
            Assert.Equal((hash & int.MaxValue) % 7, record.Partition);
        });
    }

    [Fact]
    public async Task A_full_queue_makes_the_sink_wait_in_order()
    {
        using var reader = await TopicReader.CreateAsync(_kafka, 1, _topic);
        Options.Properties["queue.buffering.max.messages"] = "10";

        await using (var sink = new KafkaSink(Options))
            await sink.DeliverAsync(Synthetic.Inserts(1, 500));

        var records = await reader.ReadToEndAsync();
        Assert.Equal(Enumerable.Range(1, 500).Select(id => $"{{\"id\":{id}}}"), records.Select(record => record.Key));
    }

    [Fact]
    public async Task A_record_over_the_producers_limit_stops_the_sink_naming_table_key_and_size()
    {
        await using var sink = new KafkaSink(Options);

        var error = await Assert.ThrowsAsync<SinkException>(() => sink.DeliverAsync(Synthetic.Inserts(7, 1, new string('x', 2_000_000))));

        Assert.Matches("""public\.items, key \{"id":7\}, has 2000\d{3} bytes""", error.Message);
        Assert.Equal(7, error.Position?.Ordinal);
    }

    [Fact]
    public async Task A_record_over_a_real_topics_limit_is_named_and_its_neighbours_are_not()
    {
        Assert.SkipWhen(_kafka.IsStandIn, "The stand-in has no size limit. Set CDC_TEST_KAFKA.");
        await _kafka.CreateTopicAsync(_topic, 1, new() { ["max.message.bytes"] = "5000" });
        Options.Properties["compression.type"] = "none";
        var buffer = new ChangeBuffer();
        var table = Synthetic.Table();
        for (var id = 1; id <= 20; id++)
            buffer.Add(table, new Position(new Lsn(9), id), id, new string('x', id == 15 ? 6000 : 1000));

        Exception? error = null;
        for (var attempt = 0; attempt < 10 && error is not SinkException; attempt++)
        {
            await using var sink = new KafkaSink(Options);
            error = await Record.ExceptionAsync(() => sink.DeliverAsync(buffer.Batch()));
        }

        Assert.Contains("key {\"id\":15}", Assert.IsType<SinkException>(error).Message);
    }

    [Theory]
    [InlineData("acks", "1")]
    [InlineData("request.required.acks", "0")]
    [InlineData("topic.acks", "1")]
    [InlineData("enable.idempotence", "false")]
    [InlineData("delivery.timeout.ms", "1000")]
    [InlineData("dotnet.producer.enable.delivery.reports", "false")]
    [InlineData("partitioner", "random")]
    [InlineData("no.such.property", "1")]
    public void A_property_that_is_unknown_or_would_break_the_guarantee_is_refused(string name, string value)
    {
        Options.Properties[name] = value;

        var error = Assert.Throws<CdcException>(() => new KafkaSink(Options));

        Assert.Equal(CdcErrorKind.Configuration, error.Kind);
        Assert.Contains(name, error.Message);
    }

    [Fact]
    public async Task Other_properties_are_passed_through()
    {
        Options.Properties["security.protocol"] = "SASL_SSL";
        Options.Properties["sasl.mechanism"] = "SCRAM-SHA-512";
        Options.Properties["sasl.username"] = "u";
        Options.Properties["sasl.password"] = "p";
        Options.Properties["acks"] = "-1";

        await using var sink = new KafkaSink(Options);

        Assert.Equal(("SASL_SSL", "all"), (ProducerSettings.Of(Options)["security.protocol"], ProducerSettings.Of(Options)["acks"]));
    }

    [Fact]
    public void Any_two_tables_get_different_legal_topics()
    {
        var names = new TopicNames(new() { BootstrapServers = "" });
        var random = new Random(4);
        var wide = new string('é', 30);
        HashSet<(string Schema, string Name)> tables =
            [.. Enumerable.Range(0, 20_000).Select(_ => (Name(), Name())), (wide, wide + 'a'), (wide, wide + 'b')];

        var topics = tables.Select(table => names.Of(Synthetic.Table(table.Name, table.Schema))).ToList();

        Assert.Equal(tables.Count, topics.Distinct().Count());
        Assert.All(topics, topic => Assert.Matches("^[A-Za-z0-9._-]{1,249}$", topic));
        Assert.Equal("cdc.my-app.Order-20Items", names.Of(Synthetic.Table("Order Items", "my-app")));
        Assert.Throws<CdcException>(() => new TopicNames(new() { BootstrapServers = "", Topic = "cdc.{tabel}" }));

        string Name() => new(random.GetItems<char>("-.2E é", random.Next(1, 4)));
    }

    private static int Murmur2(byte[] data)
    {
        const uint Mix = 0x5bd1e995;
        var hash = 0x9747b28c ^ (uint)data.Length;
        foreach (var chunk in data.Chunk(4))
        {
            var word = BitConverter.ToUInt32([.. chunk, 0, 0, 0]);
            hash = chunk.Length < 4 ? (hash ^ word) * Mix : (hash * Mix) ^ (((word * Mix) ^ ((word * Mix) >> 24)) * Mix);
        }

        hash = (hash ^ (hash >> 13)) * Mix;
        return (int)(hash ^ (hash >> 15));
    }
}
