using CdcService.Replication.Catalog;

namespace CdcService.Tests;

public sealed class BackfillTests
{
    private const string Toasted = """
        create table items (id int primary key, version int default 0, body text); alter table items alter body set storage external;
        insert into items select g, 0, repeat(md5(g::text), 70) from generate_series(1, 1500) g
        """;

    [Fact]
    public async Task Every_shape_of_table_is_backfilled_beside_the_stream()
    {
        await using var rig = await Rig.CreateAsync(InitialSnapshotTests.Shapes);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        await rig.CaptureAsync("insert into keyless values (9); delete from keyless_full where n = 1");

        await rig.BackfillAsync("*");
        await rig.CatchUpAsync();

        await rig.AssertMirrorsAsync(rig.Sink, InitialSnapshotTests.ShapeTables);
    }

    [Theory]
    [InlineData(1)]
    [InlineData(2)]
    public async Task Under_load_no_row_goes_back_in_time_comes_back_from_the_dead_or_loses_a_large_value(int seed)
    {
        await using var rig = await Rig.CreateAsync(Toasted);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Source.SnapshotRowsPerSecond = 600;
        await rig.StartAsync();
        await rig.BackfillAsync("items");

        var random = new Random(seed);
        await using var writer = await rig.Db.OpenAsync();
        await rig.Until(async () =>
        {
            for (var i = 0; i < 8; i++)
            {
                var id = random.Next(3) == 0 ? random.Next(1, 5) * 300 : random.Next(1, 1501);
                await writer.RunAsync(random.Next(10) switch
                {
                    0 when id % 300 != 0 => $"delete from items where id = {id}",
                    1 or 2 => $"update items set id = -id, version = version + 1 where abs(id) = {id}",
                    _ => $"update items set version = version + 1 where abs(id) = {id}",
                });
            }

            return rig.Log.Count("Copied") > 0;
        });

        await rig.SettleAsync();
        await rig.AssertMirrorsAsync(rig.Sink, "items");
        var operations = rig.Sink.Changes.ConvertAll(change => change.Operation);
        Assert.Contains(Operation.Update, operations[operations.IndexOf(Operation.Read)..operations.LastIndexOf(Operation.Read)]);
        var histories = rig.Sink.Changes.GroupBy(
            change => Math.Abs(change.Key!.Value.Get<int>("id")),
            change => change.After?.Get<int>("version") ?? int.MaxValue);
        foreach (var history in histories)
            Assert.Equal(history.Order(), history);
    }

    [Fact]
    public async Task A_row_that_moved_out_of_the_way_is_still_read_after_a_restart()
    {
        await using var rig = await Rig.CreateAsync(Toasted);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Source.SnapshotRowsPerSecond = 200;
        await rig.StartAsync();
        await rig.BackfillAsync("items");
        await rig.ReceivedAsync(1);

        await rig.Db.ExecuteAsync("update items set id = -id where id > 1000");
        await rig.Until(() => rig.Sink.Changes.Count(change => change.HasUnchanged) == 500);
        await rig.StopAsync();
        rig.Options.Source.SnapshotRowsPerSecond = 0;
        await rig.CatchUpAsync();

        await rig.AssertMirrorsAsync(rig.Sink, "items");
        Assert.Equal(500, rig.Sink.Changes.Count(change => change.Operation == Operation.Update));
    }

    [Fact]
    public async Task A_table_without_a_key_ends_with_each_row_as_often_as_it_has_it_under_load()
    {
        await using var rig = await Rig.CreateAsync(InitialSnapshotTests.Shapes);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Source.SnapshotRowsPerSecond = 4000;
        await rig.StartAsync();
        await rig.BackfillAsync("keyless*");

        await using var writer = await rig.Db.OpenAsync();
        await rig.Until(async () =>
        {
            for (var i = 0; i < 10; i++)
            {
                await writer.RunAsync(
                    $"insert into keyless values ({i});"
                    + $" update keyless_full set n = n + 1 where ctid = (select ctid from keyless_full where n = {i} limit 1)");
            }

            return rig.Log.Count("Copied") > 0;
        });

        await rig.SettleAsync();
        await rig.AssertMirrorsAsync(rig.Sink, "keyless", "keyless_full");
    }

    [Fact]
    public async Task A_change_that_is_streamed_before_queries_see_it_is_not_overwritten_nor_completed_with_older_values()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            Toasted, "synchronous_standby_names = 'absent'", "synchronous_commit = local", "log_statement = all");
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        var complete = rig.AddSink("complete");
        rig.Options.Sinks[1].Unchanged = UnchangedValues.Fetch;
        await rig.StartAsync();
        await using var writer = await rig.Db.OpenAsync();
        var commit = writer.RunAsync(
            "set synchronous_commit = on; update items set body = repeat('new', 1000) where id = 1;"
            + " update items set version = 1 where id = 1");
        await rig.ReceivedAsync(2);

        await rig.BackfillAsync("items");
        await rig.Until(() => rig.Server.Log.Split("pg_export_snapshot").Length > 8);
        Assert.Equal((2, 0), (rig.Sink.Count, complete.Count));
        await rig.Db.ExecuteAsync($"select pg_cancel_backend({writer.ProcessID})");
        await commit;

        await rig.LoggedAsync("Copied");
        await rig.AssertMirrorsAsync(rig.Sink, "items");
        Assert.StartsWith("newnew", complete.Changes[1].After!.Value.Get<string>("body"));
    }

    [Theory]
    [InlineData("4294967290:4294967300:4294967295,4294967299", 4294967294, true)]
    [InlineData("4294967290:4294967300:4294967295,4294967299", 4294967295, false)]
    [InlineData("4294967290:4294967301:4294967295,4294967299", 3, false)]
    [InlineData("4294967290:4294967301:4294967295,4294967299", 4, true)]
    [InlineData("4294967290:4294967301:", 5, false)]
    public void Visibility_holds_across_the_wraparound_of_xids(string snapshot, uint xid, bool isSeen) =>
        Assert.Equal(isSeen, new Visibility(snapshot).Sees(xid));

    [Fact]
    public async Task A_new_sink_and_a_table_that_is_new_to_a_sink_are_backfilled_there_alone()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; create table other (id int primary key); insert into items values (1); insert into other values (2)");
        var widened = rig.AddSink("widened", "items");
        await rig.CatchUpAsync();

        rig.Options.Sinks[1].Tables = ["items", "other"];
        var added = rig.AddSink("added");
        await rig.CatchUpAsync();

        Assert.All(new[] { rig.Sink, widened, added }, sink => Assert.Equal([1, 2], sink.Ids.Order()));
    }

    [Fact]
    public async Task The_command_picks_a_sink_and_rows_and_refuses_bad_input()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items select generate_series(1, 10)");
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.ConfigureProgram(new { name = "a", type = "file", path = "a" }, new { name = "b", type = "file", path = "b" });

        Assert.Equal(0, (await rig.Cdc.RunAsync("backfill", "public.items", "--sink", "b", "--where", "items.id > 7 -- the newest")).Code);
        (string[] Arguments, string Message)[] refused =
        [
            (["nothing"], "matches no table"),
            (["items", "--sink", "c"], "There is no sink"),
            (["items", "--where", "idd > 1"], "column \"idd\" does not exist"),
            (["items", "--where", "true); drop table items; select (1"], "--where is not a condition"),
            (["items", "--where", "true", "--truncate"], "Leave one of them out"),
        ];
        foreach (var (arguments, message) in refused)
        {
            var (code, _, errors) = await rig.Cdc.RunAsync(["backfill", .. arguments]);
            Assert.Contains(message, errors);
            Assert.Equal(2, code);
        }

        await rig.Cdc.CatchUpAsync();
        await rig.Cdc.CatchUpAsync();
        Assert.Equal((0, 3), (rig.Cdc.Lines("a").Count, rig.Cdc.Lines("b").Count));
    }

    [Fact]
    public async Task A_condition_that_fails_on_a_row_is_reported_and_does_not_block_later_runs()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (0)");
        await rig.CatchUpAsync();

        await rig.BackfillAsync("items", where: "1 / id > 0");

        await rig.FailsAsync(CdcErrorKind.Failure, "Correct --where");
        await rig.CatchUpAsync();
    }

    [Fact]
    public async Task A_table_that_cannot_be_read_stays_due_until_it_can()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create publication cdc for all tables");
        await rig.Db.ExecuteAsync($"create role {rig.Slot} login replication; grant select on items to {rig.Slot}");
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, rig.Slot);
        rig.Options.Source.PollInterval = TimeSpan.FromHours(1);
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("create table later (id int primary key); insert into later values (1)");

        await rig.FailsAsync(CdcErrorKind.Failure, "GRANT SELECT ON \"public\".\"later\"");
        await rig.Db.ExecuteAsync($"grant select on later to {rig.Slot}");
        await rig.CatchUpAsync();

        Assert.Equal("read later", rig.Sink.Summary[^1]);
    }

    [Fact]
    public async Task Rows_with_very_large_values_are_backfilled_and_fetched_in_smaller_steps()
    {
        await using var rig = await Rig.CreateAsync("""
            create table items (id int primary key, n int, body text);
            insert into items select g, 0, repeat('x', 1000000) from generate_series(1, 50) g
            """);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Sinks[0].Unchanged = UnchangedValues.Fetch;
        var largest = 0;
        rig.Sink.OnWrite = batch =>
        {
            largest = Math.Max(largest, batch.Count);
            return null;
        };

        await rig.BackfillAsync("items");
        var changes = await rig.CaptureAsync("update items set n = 1");

        var idsSortedInFifties = changes
            .Select(change => change.Key!.Value.Get<int>("id"))
            .Chunk(50)
            .SelectMany(ids => ids.Order());
        Assert.Equal([.. Enumerable.Range(1, 50), .. Enumerable.Range(1, 50)], idsSortedInFifties);
        Assert.All(changes, change => Assert.Equal(1000000, change.After!.Value["body"].Text.Length));
        Assert.InRange(largest, 2, 20);
    }

    [Fact]
    public async Task Only_a_sink_that_asks_gets_unchanged_values_fetched_and_a_row_that_is_gone_stays_unchanged()
    {
        await using var rig = await Rig.CreateAsync($"""
            create type place as (name text);
            create table items (id int, region place, n int, body text, primary key (id, region));
            insert into items select g, row('o''k')::place, 0, {EventTests.Large} from generate_series(1, 3) g
            """);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        var complete = rig.AddSink("complete");
        rig.Options.Sinks[1].Unchanged = UnchangedValues.Fetch;

        var plain = await rig.CaptureAsync(
            "update items set n = 1",
            "update items set n = 2 where id = 1; delete from items where id = 3",
            "alter table items rename to renamed");

        Assert.Equal([true, true, true, true, false], plain.Select(change => change.HasUnchanged));
        Assert.Equal([false, false, true, false, false], complete.Changes.Select(change => change.HasUnchanged));
        Assert.Equal((1, 12800), (complete.Changes[0].After!.Value.Get<int>("n"), complete.Changes[0].After!.Value["body"].Text.Length));
        Assert.Equal(
            plain.Select(change => (change.Position, change.EndsTransaction)),
            complete.Changes.Select(change => (change.Position, change.EndsTransaction)));
    }
}
