using System.Text;
using CdcService.Replication.ReadBack;
using CdcService.Sinks;
using Confluent.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class KafkaVerifyTests
{
    [Fact]
    public void A_keyless_rows_delete_counts_when_its_insert_is_read_later_from_another_partition()
    {
        var table = new ComparedTable(0, source: null, Table.Former(new("public", "bag"), keyColumns: []));
        Observation[] read =
        [
            new(ObservationKind.Deleted, 0, "row") { Partition = 1, Id = new Position(new Lsn(2), 1) },
            new(ObservationKind.Stored, 0, "row") { Partition = 0, Id = new Position(new Lsn(1), 1) },
            new(ObservationKind.Stored, 0, "row") { Partition = 0, Id = new Position(new Lsn(1), 2) },
            new(ObservationKind.InSource, 0, "row"),
        ];

        RowComparer.Compare(read, [table], (kind, _, _) => Assert.Fail($"{kind}"));

        Assert.Equal(1, table.Matching);
    }

    [Fact]
    public async Task A_keys_newest_event_counts_whichever_partition_has_it_and_a_marked_row_does_not_pass_for_right()
    {
        await using var rig = await Rig.CreateAsync($"""
            {Rig.Items}; insert into items select g, 'old' from generate_series(1, 20) g;
            create domain page as jsonb; create table big (id int primary key, t text, j page, b bytea, a json[], small text)
            """);
        using var kafka = KafkaCluster.RealOrStandIn(brokers: 1);
        var prefix = $"cdc-test-{Guid.NewGuid():N}";
        using var reader = await TopicReader.CreateAsync(kafka, 3, $"{prefix}.items", $"{prefix}.big");
        var options = new KafkaSinkOptions
        {
            BootstrapServers = kafka.BootstrapServers,
            Topic = prefix + ".{table}",
            LargeRecords = LargeRecords.Mark,
            Properties = { ["message.max.bytes"] = "2000" },
        };
        rig.Options.Sinks.Add(BuiltInSinks.Kafka("events", options));
        await rig.CaptureAsync("update items set note = 'new' where id < 15; delete from items where id > 17");

        // As after partitions were added, each key's first event is in other partitions than its later ones.
        var config = new ProducerConfig { BootstrapServers = kafka.BootstrapServers };
        using (var producer = new ProducerBuilder<string?, string?>(config).Build())
        {
            var records = await reader.ReadToEndAsync();
            foreach (var old in records.DistinctBy(record => record.Key))
            {
                Headers headers = [new Header("id", Encoding.UTF8.GetBytes(old.Headers["id"]))];
                var elsewhere = new TopicPartition(old.Topic, (old.Partition + 1) % 3);
                producer.Produce(elsewhere, new() { Key = old.Key, Value = old.Value, Headers = headers });
            }

            Assert.Equal(0, producer.Flush(Wait.Deadline));
        }

        Assert.Equal("OK: the sink events matches the source.", (await rig.VerifyAsync("events")).Verdict);

        await rig.CaptureAsync("insert into big select 1, x, to_jsonb(x), x::bytea, array[to_json(x)], 's' from repeat('x', 3000) x");

        var marked = (await reader.ReadToEndAsync()).Single(record => record.Topic == $"{prefix}.big");
        var row = """{"id":1,"t":"M","j":"M","b":"\\xH","a":["M"],"small":"s"}"""
            .Replace("H", Convert.ToHexStringLower("__cdc_value_too_large"u8))
            .Replace("M", "__cdc_value_too_large");
        Assert.Contains(row, marked.Value);
        Assert.Contains("differs from the source", (await rig.VerifyAsync("events")).Verdict);
    }
}
