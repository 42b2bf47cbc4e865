using System.Buffers;
using System.Text.Json.Nodes;

namespace CdcService.Tests;

[Trait("Suite", "Core")]
public sealed class EventTests
{
    public const string Large = "(select string_agg(md5(g::text), '') from generate_series(1, 400) g)";

    [Fact]
    public async Task An_event_has_the_fields_of_the_contract()
    {
        await using var rig = await Rig.CreateAsync("create table orders (id int primary key, total numeric, manual text)");

        var change = (await rig.CaptureAsync($"insert into orders values (7, 1, {Large}); update orders set total = 19.90"))[1];

        var transaction = change.Transaction!.Value;
        var xid = await rig.Db.ScalarAsync<string>("select xmin::text from orders");
        Assert.Equal(
            $$"""{"id":"{{transaction.CommitLsn.Value:X16}}-0000000002","op":"update","schema":"public","table":"orders","key":"""
            + """{"id":7},"before":null,"after":{"id":7,"total":19.90},"unchanged":["manual"],"""
            + $"\"xid\":{xid},\"lsn\":\"{transaction.CommitLsn}\","
            + $"\"committedAt\":\"{transaction.CommittedAt:yyyy-MM-ddTHH:mm:ss.ffffff}Z\"}}",
            rig.Sink.Lines[1]);
        Assert.InRange(DateTime.UtcNow - transaction.CommittedAt, TimeSpan.Zero, TimeSpan.FromMinutes(10));
        Assert.Equal(ValueKind.Unchanged, change.After!.Value["manual"].Kind);
        Assert.Throws<InvalidOperationException>(() => change.After!.Value.Get<string>("manual"));
        Assert.Equal(ValueKind.Absent, change.Key!.Value["total"].Kind);
    }

    [Theory]
    [InlineData("add primary key (id)", "{id:1} null", "{id:2} {id:1}", "{id:2} {id:2}")]
    [InlineData(
        "add primary key (id), replica identity full",
        "{id:1} {id:1,code:5,note:null}",
        "{id:2} {id:1,code:5,note:a}",
        "{id:2} {id:2,code:6,note:a}")]
    [InlineData("replica identity full", "null {id:1,code:5,note:null}", "null {id:1,code:5,note:a}", "null {id:2,code:6,note:a}")]
    [InlineData("replica identity using index by_code", "{code:5} null", "{code:6} {code:5}", "{code:6} {code:6}")]
    [InlineData("add primary key (id), replica identity using index by_code", "{code:5} null", "{code:6} {code:5}", "{code:6} {code:6}")]
    [InlineData("add primary key (id), replica identity using index by_both", "{id:1} null", "{id:2} {id:1}", "{id:2} {id:2}")]
    public async Task Key_and_before_follow_the_replica_identity(string identity, string update, string keyChange, string delete)
    {
        await using var rig = await Rig.CreateAsync($"""
            create table items (id int not null, code int not null, note text);
            create unique index by_code on items (code); create unique index by_both on items (code, id); alter table items {identity}
            """);

        var changes = await rig.CaptureAsync(
            "insert into items values (1, 5)",
            "update items set note = 'a'",
            "update items set id = 2, code = 6",
            "delete from items",
            "truncate items");

        Assert.Equal(
            [update, keyChange, delete, "null null"],
            rig.Sink.Events.Skip(1).Select(e => $"{Brief(e["key"])} {Brief(e["before"])}"));
        Assert.Equal(["insert", "update", "update", "delete", "truncate"], rig.Sink.Events.Select(e => (string)e["op"]!));
        var hasKey = !keyChange.StartsWith("null", StringComparison.Ordinal);
        Assert.Equal([false, false, hasKey, false, false], changes.Select(change => change.OldKey is not null));
        Assert.Equal([true, true, true, false, false], changes.Select(change => change.After is not null));
    }

    [Fact]
    public async Task An_unchanged_large_value_is_filled_from_a_full_old_row_and_from_an_old_key()
    {
        await using var rig = await Rig.CreateAsync("""
            create table whole (id int primary key, n int, body text); alter table whole replica identity full;
            create table long_key (id text primary key, n int); alter table long_key alter id set storage external
            """);

        var changes = await rig.CaptureAsync(
            $"insert into whole values (1, 0, {Large}); insert into long_key values (repeat('k', 2500), 0)",
            "update whole set n = 1; update long_key set n = 1");

        Assert.DoesNotContain(changes, change => change.HasUnchanged);
        Assert.Equal(12800, changes[2].After!.Value.Get<string>("body")!.Length);
        Assert.Equal(2500, changes[3].Key!.Value.Get<string>("id")!.Length);
        Assert.Null(changes[3].Before);
    }

    [Fact]
    public async Task A_partitions_rows_carry_the_roots_name_and_only_what_the_partition_logged()
    {
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, note text) partition by range (id); alter table items replica identity full;
            create table low (note text, id int not null); alter table items attach partition low for values from (0) to (10);
            create table high partition of items for values from (10) to (20)
            """);

        await rig.CaptureAsync("insert into items values (1, 'a')", "update items set id = 11");

        Assert.Equal(
            ["insert items null {id:1,note:a}", "delete items {id:1} null", "insert items null {id:11,note:a}"],
            rig.Sink.Events.Select(e => $"{e["op"]} {e["table"]} {Brief(e["before"])} {Brief(e["after"])}"));
    }

    [Fact]
    public async Task Each_sink_sees_where_its_part_of_a_transaction_starts_and_ends()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (id int primary key)");
        var items = rig.AddSink("items", "items");

        var all = await rig.CaptureAsync(
            "insert into other values (0); insert into items select generate_series(1, 5000); "
            + "insert into other select generate_series(1, 5000)",
            "truncate items, other");

        Assert.Equal([0, 10001], all.Index().Where(c => c.Item.StartsTransaction).Select(c => c.Index));
        Assert.Equal([10000, 10002], all.Index().Where(c => c.Item.EndsTransaction).Select(c => c.Index));
        Assert.Equal([0, 5000], items.Changes.Index().Where(c => c.Item.StartsTransaction).Select(c => c.Index));
        Assert.Equal([4999, 5000], items.Changes.Index().Where(c => c.Item.EndsTransaction).Select(c => c.Index));
        Assert.Equal(
            all.Where(change => change.Table!.Name == "items").Select(change => change.Position),
            items.Changes.Select(change => change.Position));
    }

    [Fact]
    public async Task A_context_is_on_every_change_of_its_transaction_wherever_it_was_set()
    {
        await using var rig = await Rig.CreateAsync(databaseOptions: "encoding 'LATIN1'");
        static string Set(string context) => $"select pg_logical_emit_message(true, 'cdc.context', e'{context}');";

        await rig.CaptureAsync(
            $"insert into items values (1); {Set("{\"user\":\\n\"zoë\"}")} "
            + $"insert into items values (2); {Set("not json")} insert into items values (3)",
            "insert into items values (4)");

        Assert.Equal(["zoë", "zoë"], rig.Sink.Events.Take(2).Select(e => (string?)e["context"]!["user"]));
        Assert.Equal("not json", (string?)rig.Sink.Events[2]["context"]);
        Assert.False(rig.Sink.Events[3].AsObject().ContainsKey("context"));
        Assert.DoesNotContain(rig.Sink.Lines, line => line.Contains('\n'));
    }

    [Fact]
    public async Task Logical_messages_are_events_in_and_outside_transactions()
    {
        await using var rig = await Rig.CreateAsync();
        var filtered = rig.AddSink("filtered", "items");

        var changes = await rig.CaptureAsync(
            "insert into items values (1); "
            + "select pg_logical_emit_message(false, 'now', '\\xff00'::bytea), pg_logical_emit_message(true, 'later', 'a\"b')");

        Assert.Equal(["now", null, "later"], changes.Select(change => change.MessagePrefix));
        Assert.Equal(changes.Select(change => change.Position).Order(), changes.Select(change => change.Position));
        Assert.Null(changes[0].Transaction);
        var events = rig.Sink.Events;
        Assert.Equal(
            ("message", "/wA=", "a\"b"),
            ((string?)events[0]["op"], (string?)events[0]["contentBase64"], (string?)events[2]["content"]));
        Assert.Equal([1], filtered.Ids);
        Assert.Equal(1, filtered.Count);
    }

    [Fact]
    public async Task A_change_that_is_kept_past_its_acknowledgement_throws_and_its_clone_does_not()
    {
        await using var rig = await Rig.CreateAsync();
        (ChangeBatch Batch, Change Change, Row Row, Value Value) kept = default;
        rig.Sink.OnWrite = batch =>
        {
            kept = (batch, batch[0], batch[0].After!.Value, batch[0].After!.Value["note"]);
            return null;
        };

        var clones = await rig.CaptureAsync("insert into items values (1, 'a')");

        Func<object?>[] uses =
        [
            () => kept.Batch![0],
            () => kept.Change.Operation,
            () => kept.Change.Encode(rig.Sink.Format),
            () => kept.Row.ToString(),
            () => kept.Value.Get<string>(),
        ];
        Assert.All(uses, use => Assert.Throws<ObjectDisposedException>(use));
        Assert.Equal("a", clones[0].After!.Value.Get<string>("note"));
    }

    [Fact]
    public async Task An_event_is_encoded_once_for_a_format_however_many_sinks_take_it()
    {
        await using var rig = await Rig.CreateAsync();
        var format = new CountingFormat();
        var encoded = 0;
        rig.Sink.OnWrite = rig.AddSink("second").OnWrite = batch =>
        {
            Interlocked.Add(ref encoded, batch.Sum(change => change.Encode(format).Length));
            return null;
        };

        await rig.CaptureAsync("insert into items select generate_series(1, 3000)");

        Assert.Equal((6000, 3000), (encoded, format.Calls));
    }

    private static string Brief(JsonNode? node) => node?.ToJsonString().Replace("\"", "") ?? "null";

    private sealed class CountingFormat : ChangeFormat
    {
        private int _calls;

        public int Calls => _calls;

        public override void Write(Change change, IBufferWriter<byte> output)
        {
            Interlocked.Increment(ref _calls);
            output.Write("x"u8);
        }
    }
}
