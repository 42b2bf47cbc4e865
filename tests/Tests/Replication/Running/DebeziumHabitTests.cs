using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>What a pipeline does only to behave as Debezium's connector did.</summary>
public sealed class DebeziumHabitTests
{
    private const string OneRow = Rig.Items + "; insert into items values (1)";

    [Fact]
    public async Task NewSlot_copies_the_rows_only_if_cdc_made_the_slot()
    {
        await using var rig = await Rig.CreateAsync(OneRow);
        await rig.Db.ExecuteAsync(
            "create publication cdc for all tables", $"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')");
        rig.Options.Source.Snapshot = SnapshotMode.NewSlot;
        await rig.CatchUpAsync();
        var late = rig.AddSink("late");

        await rig.CaptureAsync("insert into items values (2)");

        Assert.Equal(["insert items"], rig.Sink.Summary);
        Assert.Equal(["insert items"], late.Summary);
    }

    [Fact]
    public async Task NewSlot_still_copies_after_a_run_that_ended_just_after_it_made_the_slot()
    {
        await using var rig = await Rig.CreateAsync(OneRow);
        rig.Options.Source.Snapshot = SnapshotMode.NewSlot;
        await rig.CatchUpAsync();
        await rig.CatchUpAsync();
        Assert.Equal(["read items"], rig.Sink.Summary);

        // Of the state, only the identity is saved before the slot is made.
        var later = Directory.GetFiles(rig.Options.StateDirectory, "*", SearchOption.AllDirectories);
        Array.ForEach([.. later.Where(file => !Path.GetFileName(file).StartsWith("identity"))], File.Delete);
        await rig.CatchUpAsync();

        Assert.Equal(["read items", "read items"], rig.Sink.Summary);
    }

    [Fact]
    public async Task Always_copies_the_rows_once_at_each_start()
    {
        await using var rig = await Rig.CreateAsync(OneRow);
        rig.Options.Source.Snapshot = SnapshotMode.Always;

        await rig.CatchUpAsync();
        await rig.CatchUpAsync();

        Assert.Equal(["read items", "read items"], rig.Sink.Summary);
    }

    [Fact]
    [Trait("Suite", "Core")]
    public async Task Partitions_can_be_tables_of_their_own()
    {
        await using var rig = await Rig.CreateAsync("""
            create table parts (id int primary key) partition by range (id);
            create table low partition of parts for values from (0) to (10);
            create table high partition of parts for values from (10) to (20);
            insert into parts values (1)
            """);
        rig.Options.Source.PublishViaPartitionRoot = false;
        rig.Options.Source.Tables = ["parts"];

        await rig.CaptureAsync("update parts set id = 11");
        await rig.BackfillAsync("high");
        rig.Options.Source.PublishViaPartitionRoot = true;
        await rig.CatchUpAsync();

        Assert.Equal(["read low", "delete low", "insert high", "read high"], rig.Sink.Summary);
        Assert.Equal(1, rig.Log.Count("publishViaPartitionRoot has no effect"));
    }

    [Fact]
    public async Task Heartbeats_come_to_the_sink_that_asks_and_never_pile_up_behind_one_that_is_stuck()
    {
        await using var rig = await Rig.CreateAsync(Rig.Items + "; create unlogged table beats (n serial)");
        var other = rig.AddSink("other");
        rig.Options.Sinks[0].Tables = ["items"];
        rig.Options.Sinks[0].Heartbeat = new(TimeSpan.FromMilliseconds(10), "insert into beats default values -- and a comment");
        rig.Sink.Withhold();
        await rig.StartAsync();
        await rig.ReceivedAsync(1);
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.ReceivedAsync(2);
        Assert.Equal(1, await rig.Db.ScalarAsync<long>("select count(*) from beats"));

        rig.Sink.Release();
        await rig.ReceivedAsync(5);
        await rig.Db.ExecuteAsync("drop table beats");
        await rig.LoggedAsync("The heartbeat query of the sink \"main\" fails");

        Assert.Equal(["insert items"], other.Summary);
        var beat = new Rendered(Rendered.Plain, rig.Sink.Changes[..1]);
        Assert.Equal(("__debezium-heartbeat.shop", """{"serverName":"shop"}"""), (beat.Records[0].Topic, beat.Keys[0]));
        Assert.Matches("""^\{"ts_ms":\d+}$""", beat.Values[0]);
    }

    [Fact]
    public async Task A_signal_starts_a_backfill_and_a_wrong_one_is_passed_over()
    {
        await using var rig = await Rig.CreateAsync("""
            create table "A.b" (id int primary key); insert into "A.b" values (1), (2);
            create table other (id int primary key); insert into other values (3);
            create table signal (id text primary key, type text, data text)
            """);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Options.Sinks[0].Tables = ["*.*", "!signal"];
        rig.Options.Sinks.Add(BuiltInSinks.Signals("signals", "public.signal", rig.Options, rig.Log));
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("""
            insert into signal values ('1', 'execute-snapshot', '{'), ('2', 'pause-snapshot', null), ('3', 'snapshot-window-open', null),
                ('4', 'execute-snapshot', '{"data-collections": ["public.nothing"]}'),
                ('5', 'execute-snapshot', '{"data-collections": ["\"public\".\"A.b\"", "public.oth.*"],
                    "additional-conditions": [{"data-collection": "public.a.b", "filter": "id = 2"}]}')
            """);

        await rig.ReceivedAsync(2);
        await rig.StopAsync();
        await rig.CatchUpAsync();
        Assert.Equal([2, 3], rig.Sink.Ids.Order());
        Assert.Equal(3, rig.Log.Count("is passed over"));
    }
}
