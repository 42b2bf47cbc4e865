using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DebeziumEventTests
{
    private const string Large = "(select string_agg(md5(g::text), '') from generate_series(1, 300) g)";

    private static readonly DebeziumSettings Plain = new("shop", "db") { Schemas = false, KeySchemas = false };

    [Fact]
    public async Task Deletes_changed_keys_and_unchanged_values_make_Debeziums_records()
    {
        await using var rig = await Rig.CreateAsync(
            "create table items (a int, b text, n int not null, kind text not null default 'x', body text, primary key (b, a))");

        var changes = await rig.CaptureAsync(
            $"insert into items values (1, 'k', 5, 'y', {Large})",
            "update items set n = 6",
            "update items set a = 2",
            "delete from items",
            "truncate items");
        var records = Records(Plain, changes);

        const string Kept = "\"kind\":\"y\",\"body\":\"__debezium_unavailable_value\"}";
        const string Gone = "\"n\":0,\"kind\":\"x\",\"body\":null}";
        Assert.Equal(
        [
            $$"""{"b":"k","a":1} u null {"a":1,"b":"k","n":6,{{Kept}}""",
            $$"""{"b":"k","a":1} d {"a":1,"b":"k",{{Gone}} null __debezium.newkey={"b":"k","a":2}""",
            """{"b":"k","a":1} tombstone __debezium.newkey={"b":"k","a":2}""",
            $$"""{"b":"k","a":2} c null {"a":2,"b":"k","n":6,{{Kept}} __debezium.oldkey={"b":"k","a":1}""",
            $$"""{"b":"k","a":2} d {"a":2,"b":"k",{{Gone}} null""",
            """{"b":"k","a":2} tombstone""",
            " t null null",
        ], records.Skip(1).Select(Describe));
        Assert.All(records, record => Assert.Equal("shop.public.items", record.Topic));

        static string Describe(KafkaRecord record)
        {
            var body = Json(record) is { } value
                ? $"{value["op"]} {value["before"]?.ToJsonString() ?? "null"} {value["after"]?.ToJsonString() ?? "null"}"
                : "tombstone";
            var keyHeaders = record.Headers
                .Where(header => header.Name.EndsWith("key", StringComparison.Ordinal))
                .Select(header => $" {header.Name}={Text(header.Value)}");
            return $"{Text(record.Key)} {body}" + string.Concat(keyHeaders);
        }
    }

    [Fact]
    public async Task The_source_block_has_the_servers_own_numbers_and_a_key_is_Connects_bytes()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync($"select pg_create_logical_replication_slot('{rig.Slot}_peek', 'pgoutput')");

        var changes = await rig.CaptureAsync("insert into items values (1)", "insert into items values (2), (3)");
        var records = Records(new("shop", "db"), changes);

        var sent = await rig.Db.ColumnAsync<string>(
            "select format('%s %s %s', chr(get_byte(data, 0)), lsn - '0/0', xid) "
            + $"from pg_logical_slot_peek_binary_changes('{rig.Slot}_peek', null, null, 'proto_version', '1', 'publication_names', 'cdc')");
        var sources = records.ConvertAll(record => Json(record)!["payload"]!["source"]!);
        Assert.Equal(sent.Where(row => row[0] == 'I'), sources.Select(source => $"I {source["lsn"]} {source["txId"]}"));
        var firstCommit = sent.SkipWhile(row => row[0] != 'I').First(row => row[0] == 'C').Split(' ')[1];
        Assert.Equal($"[\"{firstCommit}\",\"{sources[2]["lsn"]}\"]", (string?)sources[2]["sequence"]);
        Assert.Equal((rig.Sink.Changes[0].Transaction!.Value.CommittedAt - DateTime.UnixEpoch).Ticks / 10, (long)sources[0]["ts_us"]!);
        Assert.Equal(
            """{"schema":{"type":"struct","fields":[{"type":"int32","optional":false,"field":"id"}]"""
                + ""","optional":false,"name":"shop.public.items.Key"},"payload":{"id":1}}""",
            Text(records[0].Key));
    }

    [Fact]
    public async Task A_snapshots_first_and_last_rows_are_marked_and_a_backfill_is_incremental()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items select generate_series(1, 30000); "
            + "create table one (id int primary key); insert into one values (1); create table zero (id int)");
        await rig.CatchUpAsync();
        await rig.BackfillAsync("one");
        await rig.CatchUpAsync();

        var marks = Records(Plain, rig.Sink.Changes)
            .Select(record => Json(record)!["source"]!)
            .Select(source => (Table: (string)source["table"]!, Mark: (string)source["snapshot"]!))
            .ToList();

        Assert.Equal(("one", "incremental"), marks[^1]);
        Assert.Equal(("first", "last", 29_998), (marks[0].Mark, marks[^2].Mark, marks.Count(mark => mark.Mark == "true")));
        Assert.Single(marks, mark => mark.Mark == "last_in_data_collection");
    }

    [Fact]
    public async Task Transaction_metadata_counts_what_the_sink_gets_even_when_a_run_ends_in_the_middle()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; create table other (id int primary key); create table hidden (id int primary key)");
        rig.Options.Sinks[0].CountsTransactions = true;
        rig.Options.Sinks[0].BatchBytes = 1;
        rig.SetRules("{ 'excludeTables': ['hidden'] }");
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "insert into items values (1); insert into hidden values (1); insert into other values (1); "
            + "update items set id = 2; select pg_logical_emit_message(true, 'p', 'hi')");
        rig.Sink.OnWrite = _ => rig.Sink.Count == 2 ? throw new SinkException("stop") : null;
        await rig.FailsAsync(CdcErrorKind.Failure, "stop");
        rig.Sink.OnWrite = null;
        await rig.CatchUpAsync();

        var records = Records(Plain with { ContextHeaders = false }, rig.Sink.Changes).FindAll(record => !record.Value.IsEmpty);

        Assert.Equal(
        [
            "transaction BEGIN",
            "public.items c 1 1",
            "public.other c 2 1",
            "public.items d 3 2",
            "public.items c 4 3",
            "message m 5 1",
            "transaction END",
        ], records.Select(Describe));
        Assert.Matches(
            """^\{"status":"END","id":"\d+:\d+","event_count":5,"data_collections":\["""
                + """\{"data_collection":"public.items","event_count":3\},"""
                + """\{"data_collection":"public.other","event_count":1\},"""
                + """\{"data_collection":"LOGICAL_DECODING_MESSAGE","event_count":1\}\],"ts_ms":\d+\}$""",
            Text(records[^1].Value));
        Assert.Equal(
            ("""{"prefix":"p"}""", """{"prefix":"p","content":"aGk="}"""),
            (Text(records[^2].Key), Json(records[^2])!["message"]!.ToJsonString()));

        static string Describe(KafkaRecord record)
        {
            var value = Json(record)!;
            var order = $"{value["transaction"]?["total_order"]} {value["transaction"]?["data_collection_order"]}";
            return $"{record.Topic[5..]} {value["status"]}{value["op"]} {order}".TrimEnd();
        }
    }

    [Theory]
    [InlineData("DeleteToTombstone", """{"id":1,"note":"a","__op":"c","__t":"items"}|""")]
    [InlineData("Tombstone", """{"id":1,"note":"a","__op":"c","__t":"items"}|null""")]
    [InlineData("Drop", """{"id":1,"note":"a","__op":"c","__t":"items"}""")]
    [InlineData(
        "Rewrite",
        """{"id":1,"note":"a","__deleted":"false","__op":"c","__t":"items"}|"""
            + """{"id":1,"note":null,"__deleted":"true","__op":"d","__t":"items"}""")]
    [InlineData(
        "RewriteWithTombstone",
        """{"id":1,"note":"a","__deleted":"false","__op":"c","__t":"items"}|"""
            + """{"id":1,"note":null,"__deleted":"true","__op":"d","__t":"items"}|""")]
    public void The_flattened_form_treats_deletes_as_it_is_told(string deletes, string values)
    {
        var buffer = new ChangeBuffer();
        var table = Synthetic.Table();
        foreach (var (index, operation) in new[] { Operation.Insert, Operation.Delete, Operation.Truncate }.Index())
            buffer.Add(table, new Position(new Lsn(9), index + 1), 1, "a", operation);
        var flatten = new Flattening(
            Enum.Parse<FlatDeletes>(deletes),
            ["op", "table:t"],
            ["source.db"]);

        var records = Records(Plain with { Flatten = flatten }, [.. buffer.Batch()]);

        Assert.Equal(values, string.Join('|', records.Select(record => Text(record.Value))));
        Assert.Equal("db", Text(records[0].Headers.Single(header => header.Name == "__source_db").Value));
    }

    [Fact]
    public async Task A_file_gets_the_values_one_a_line_and_no_truncates_by_default()
    {
        await using var rig = await Rig.CreateAsync();
        rig.ConfigureProgram(new { type = "file", path = "changes.jsonl", format = "debezium", debezium = new { schemas = false } });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)", "update items set id = 2", "truncate items");

        await rig.Cdc.CatchUpAsync();

        Assert.Equal(["c", "d", "c"], rig.Cdc.Lines().Select(line => (string?)JsonNode.Parse(line)!["op"]));
        Assert.Equal(rig.Db.Name, (string?)JsonNode.Parse(rig.Cdc.Lines()[0])!["source"]!["db"]);
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    public async Task A_file_gets_transaction_metadata_whether_or_not_it_is_the_only_sink(int sinks)
    {
        await using var rig = await Rig.CreateAsync();
        object[] both =
        [
            new { type = "file", path = "changes.jsonl", format = "debezium", debezium = new { schemas = false, transactions = true } },
            new { type = "stdout" },
        ];
        rig.ConfigureProgram(both[..sinks]);
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1); truncate items; insert into items values (2)", "truncate items");
        await rig.Cdc.CatchUpAsync();

        var written = rig.Cdc.Lines()
            .Select(line => JsonNode.Parse(line)!)
            .Select(value => $"{value["status"]}{value["op"]}{value["transaction"]?["total_order"]}{value["event_count"]}");
        Assert.Equal(["BEGIN", "c1", "c2", "END2", "BEGIN", "END0"], written);
    }

    private static List<KafkaRecord> Records(DebeziumSettings settings, List<Change> changes)
    {
        var maker = new RecordMaker(new()
        {
            BootstrapServers = "",
            Format = new DebeziumFormat(settings),
            Topic = "shop.{schema}.{table}",
            MessageTopic = "shop.message",
            TransactionTopic = "shop.transaction",
        });
        var records = new List<KafkaRecord>();
        changes.ForEach(change => maker.Add(change, records));
        return records;
    }

    private static string Text(ReadOnlyMemory<byte> bytes) => Encoding.UTF8.GetString(bytes.Span);

    private static JsonNode? Json(KafkaRecord record) => record.Value.IsEmpty ? null : JsonNode.Parse(record.Value.Span);
}
