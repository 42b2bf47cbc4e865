using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Tests;

public sealed class InitialSnapshotTests
{
    public const string Shapes = """
        create table by_pair (region text, n int, note text, primary key (n, region));
        insert into by_pair select 'r''' || g % 7, g, e'a\tb\n\\N' from generate_series(1, 3000) g;
        create table by_uuid (id uuid primary key, note text);
        insert into by_uuid select md5(g::text)::uuid from generate_series(1, 3000) g;
        create table keyless (n int); insert into keyless select g % 5 from generate_series(1, 3000) g;
        create table keyless_full (like keyless); alter table keyless_full replica identity full; insert into keyless_full table keyless;
        create table parted (id int primary key, note text) partition by hash (id);
        create table parted_0 partition of parted for values with (modulus 2, remainder 0);
        create table parted_1 (note text, id int not null);
        alter table parted attach partition parted_1 for values with (modulus 2, remainder 1);
        insert into parted select g, 'p' from generate_series(1, 3000) g;
        create table empty (id int primary key); create table no_columns (); insert into no_columns select from generate_series(1, 3)
        """;

    public static readonly string[] ShapeTables = ["by_pair", "by_uuid", "keyless", "keyless_full", "parted", "empty", "no_columns"];

    [Fact]
    public async Task Every_shape_of_table_is_copied_once_as_read_events_with_unique_ids()
    {
        await using var rig = await Rig.CreateAsync(Shapes);
        var some = rig.AddSink("some", "parted");

        await rig.CatchUpAsync();
        await rig.CatchUpAsync();

        await rig.AssertMirrorsAsync(rig.Sink, ShapeTables);
        Assert.Equal((15003, 15003, 3000), (rig.Sink.Count, rig.Sink.Events.DistinctBy(e => (string?)e["id"]).Count(), some.Count));
        Assert.All(rig.Sink.Events, e => Assert.Equal(("read", null, null), ((string?)e["op"], e["xid"], e["before"])));
        Assert.Equal(rig.Sink.Changes.Select(change => change.Position).Order(), rig.Sink.Changes.Select(change => change.Position));
        Assert.Contains("Copied 15,003 rows", rig.Log.ToString());
    }

    [Fact]
    public async Task Awkward_values_are_copied_as_to_json_has_them_whatever_the_role_sets()
    {
        await using var rig = await Rig.CreateAsync(TestDatabase.Script("values.sql"));
        string[] settings =
        [
            "DateStyle = German",
            "TimeZone = 'Asia/Tokyo'",
            "bytea_output = escape",
            "statement_timeout = 1",
            "idle_in_transaction_session_timeout = 1",
        ];
        await rig.Db.ExecuteAsync(settings.Select(setting => $"alter database {rig.Db.Name} set {setting}"));

        await rig.CatchUpAsync();

        await rig.Server.Database().ExecuteAsync($"alter database {rig.Db.Name} reset all");
        await rig.AssertMirrorsAsync(rig.Sink, "awkward");
    }

    [Fact]
    public async Task The_snapshot_is_the_tables_at_the_slots_start_and_takes_no_write_lock()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items select g, 'old' from generate_series(1, 20000) g");
        rig.Options.Sinks[0].BufferBytes = 1;
        rig.Sink.Withhold();
        rig.Start();
        await rig.ReceivedAsync(1);

        await rig.Db.ExecuteAsync(
            "set lock_timeout = '10s'; update items set note = 'new' where id > 19990;"
            + " delete from items where id = 19000; insert into items values (0)");
        rig.Sink.Release();
        await rig.ReceivedAsync(20012);

        Assert.All(
            rig.Sink.Changes.Take(20000),
            change => Assert.Equal((Operation.Read, "old"), (change.Operation, change.After!.Value.Get<string>("note"))));
        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }

    [Theory]
    [InlineData("stop", "")]
    [InlineData("stop", "vacuum full items")]
    [InlineData("lose the snapshot", "")]
    public async Task An_interrupted_snapshot_goes_on_where_it_was_and_converges(string interruption, string rewrite)
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items select g, 'old' from generate_series(1, 40000) g;"
            + " create table keyless as select generate_series(1, 500) n");
        rig.Options.Source.SnapshotRowsPerSecond = 10_000;
        rig.Start();
        await rig.ReceivedAsync(20_000);

        const string TerminateWalSender =
            "select pg_terminate_backend(pid) from pg_stat_activity"
            + " where backend_type = 'walsender' and datname = current_database()";
        if (interruption == "stop")
            await rig.StopAsync();
        else
            await rig.Db.ExecuteAsync(TerminateWalSender);
        await rig.Db.ExecuteAsync(
            "delete from items where id % 10 = 0; update items set note = 'new' where id % 1000 = 1;"
            + " insert into keyless values (1)",
            rewrite);
        if (interruption == "stop")
            await rig.CatchUpAsync();

        await rig.ConvergedAsync("items", "keyless");
        var readsOfRow2 = rig.Sink.Changes.Count(change => change.Operation == Operation.Read && change.Key?.Get<int>("id") == 2);
        Assert.Equal(rewrite == "" ? 1 : 2, readsOfRow2);
    }

    [Fact]
    public async Task A_table_that_is_rewritten_during_the_snapshot_is_not_taken_for_empty()
    {
        await using var rig = await Rig.CreateAsync("""
            create table a (id int primary key); insert into a select generate_series(1, 100000);
            create table z (id int primary key, n int); insert into z select g, g from generate_series(1, 100) g
            """);
        rig.Options.Sinks[0].BufferBytes = 1;
        rig.Options.Source.SnapshotWorkers = 1;
        rig.Options.Source.AutoBackfill = false;
        rig.Sink.Withhold();
        rig.Start();
        await rig.ReceivedAsync(1);

        await rig.Db.ExecuteAsync("alter table z alter n type int using n * 2");
        rig.Sink.Release();

        await rig.ReceivedAsync(100_100);
        await rig.AssertMirrorsAsync(rig.Sink, "z");
    }

    [Fact]
    public async Task Snapshot_and_stream_give_the_same_columns_rows_and_names()
    {
        await using var rig = await Rig.CreateAsync("""
            create table computed (id int primary key, twice int generated always as (id * 2) stored, gone int);
            alter table computed drop gone;
            create table parent (id int primary key); create table child (extra int, primary key (id)) inherits (parent);
            create table parted (id int primary key) partition by list (id); create table leaf partition of parted default;
            create table picked (id int primary key, shown int, secret int);
            create publication cdc for table computed, parent, parted
            """);
        var columnsAndFilter = rig.Server.Version >= 15 ? "(id, shown) where (id > 1)" : "";
        await rig.Db.ExecuteAsync($"alter publication cdc add table picked {columnsAndFilter}");
        const string Rows =
            "insert into computed values (1); insert into parent values (1); insert into child values (2, 3);"
            + " insert into parted values (1); insert into picked values (1, 1, 1), (2, 2, 2)";
        await rig.Db.ExecuteAsync(Rows);

        await rig.CaptureAsync("truncate computed, parent, parted, picked", Rows);

        Assert.Equal(Events("insert"), Events("read"));
        Assert.Contains("leaf {\"id\":1} {\"id\":1}", Events("read"));

        List<string> Events(string operation) => rig.Sink.Events
            .Where(e => (string?)e["op"] == operation)
            .Select(e => $"{e["table"]} {e["key"]!.ToJsonString()} {e["after"]!.ToJsonString()}")
            .Order()
            .ToList();
    }

    [Theory]
    [InlineData("", "GRANT SELECT ON \"public\".\"items\"")]
    [InlineData("grant select on items to {0}; alter table items enable row level security", "BYPASSRLS")]
    public async Task A_table_that_cannot_be_read_whole_is_refused_before_a_slot_is_made(string setup, string fix)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1); create publication cdc for table items");
        await rig.Db.ExecuteAsync($"create role {rig.Slot} login replication", string.Format(setup, rig.Slot));
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, rig.Slot);

        await rig.FailsAsync(CdcErrorKind.Failure, fix);

        Assert.Empty(await rig.Db.ColumnAsync<string>($"select plugin::text from pg_replication_slots where slot_name = '{rig.Slot}'"));
    }

    [Theory]
    [InlineData("public.itmes", null)]
    [InlineData("pubic.*", null)]
    [InlineData("public.*", "Items")]
    public async Task A_new_pattern_that_matches_nothing_is_refused(string source, string? sink)
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.Tables = [source];
        rig.Options.Sinks[0].Tables = sink is null ? null : [sink];

        await rig.FailsAsync(CdcErrorKind.Configuration, $"The pattern {sink ?? source} in");
    }

    [Fact]
    public async Task The_rate_limit_makes_copying_wait()
    {
        var limit = new RateLimit(rowsPerSecond: 10);
        using var stop = new CancellationTokenSource();

        var payments = Enumerable.Range(0, 3).Select(_ => limit.PayAsync(6000, stop.Token)).ToList();

        Assert.False(payments[2].IsCompleted);
        Assert.True(new RateLimit(0).PayAsync(int.MaxValue, default).IsCompleted);
        await stop.CancelAsync();
    }

    [Fact]
    public void Mutated_copy_lines_give_a_row_or_a_format_error()
    {
        var random = new Random(5);
        var table = Synthetic.Table();
        var refused = Enumerable.Range(0, 20_000).Count(_ => !Mutation.Survives<FormatException>(AddMutatedRow));

        Assert.InRange(refused, 2_000, 19_000);

        void AddMutatedRow()
        {
            var line = Mutation.Of("12\ta\\tb\\\\\\n"u8.ToArray(), random, "\t\\N"u8);
            CopyText.AddRow(new ChangeBuffer(), table, line);
        }
    }
}
