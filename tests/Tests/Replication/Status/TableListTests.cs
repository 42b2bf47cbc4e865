using System.Diagnostics.Metrics;
using System.Text.Json;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Telemetry;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class TableListTests
{
    [Fact]
    public void A_rate_is_the_mean_of_the_last_five_whole_seconds()
    {
        var clock = new Clock();
        var counts = new TableCounts(clock);
        for (clock.Second = 100; clock.Second < 120; clock.Second++)
        {
            counts.Add("main", "t", 4);
            counts.Add("main", "t", 6);
        }

        counts.Add("main", "t", 1000);
        Assert.Equal((1200, 10), counts.Of("main", "t"));
        clock.Second = 125;
        Assert.Equal((1200, 200), counts.Of("main", "t"));
        clock.Second = 126;
        Assert.Equal((1200, 0), counts.Of("main", "t"));
        Assert.Equal((0, 0), counts.Of("other", "t"));
    }

    [Fact]
    public async Task Each_table_has_its_count_and_state_and_ten_thousand_of_them_make_a_small_answer()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table bag (id int); create table odd (id int primary key)");
        rig.Options.Source.AutoBackfill = false;
        rig.AddSink("keyed");
        rig.Options.Sinks[1].RequiresKey = true;

        // The tables are counted along with the metrics, which cost nothing until something listens to them.
        using var listener = new MeterListener();
        listener.InstrumentPublished = (instrument, _) =>
        {
            if (instrument.Name == "cdc.changes")
                listener.EnableMeasurementEvents(instrument);
        };
        listener.Start();
        await using var running = new WatchedPipeline(rig);
        await running.UntilAsync(status => status is { State: PipelinePhase.Streaming, Snapshots: [] });
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 7)", "insert into odd values (1)");
        await running.UntilAsync(status => status.Sinks.All(sink => sink.Changes == 8));
        await rig.Db.ExecuteAsync("alter table odd add column drawn float default random()");
        await running.UntilAsync(status => status.BackfillsDue.Count == 1);

        Assert.Equal(
            ["public.odd BackfillDue 1 2", "public.bag PassedOver 0 1", "public.items Streaming 7 2"],
            running.Tables().Select(row => $"{row.Table} {row.State} {row.Changes} {row.Sinks.Count}"));
        Assert.Contains("cdc backfill", running.Tables()[0].Advice);
        AssertSmallWithTenThousandLike(running.Monitor.Checkpointer!.State.Backfills.ToSaved());
    }

    private static void AssertSmallWithTenThousandLike(SavedBackfillState real)
    {
        var model = real.Tables.Values.First();
        var tables = Enumerable.Range(1, 10_000).Select(oid => model with { Oid = (uint)oid, Name = $"t{oid}" }).ToList();
        var jobs = tables.Select(table => new BackfillJob(table.Oid, table.Oid, null, false, null, null));
        var overview = new BackfillOverview(SavedBackfillState.Empty with
        {
            Tables = tables.ToDictionary(table => table.Oid),
            Followed = new() { ["main"] = tables.ToDictionary(table => table.QuotedName(), table => table.Oid) },
            Jobs = new() { ["main"] = jobs.ToDictionary(job => job.Id) },
            Due = tables.Skip(7000).ToDictionary(table => table.QuotedName(), _ => "Run it."),
        });
        var status = new PipelineStatus([], overview, null) { State = PipelinePhase.Streaming };
        var clock = new Clock();
        var counts = new TableCounts(clock);
        counts.Add("main", "public.t6995", 5);
        clock.Second++;

        var all = TableList.Of(overview.Tables, status, counts, match: "", most: 50);
        var found = TableList.Of(overview.Tables, status, counts, match: "T699", most: 2);
        var limited = JsonSerializer.Serialize(status.Limited(9), StatusJson.Default.PipelineStatus);

        Assert.Equal((10_000, 3000, 7000), (all.Total, all.States[TableState.BackfillDue], all.States[TableState.Copying]));
        Assert.InRange(JsonSerializer.Serialize(all, StatusJson.Default.TableList).Length + limited.Length, 1000, 12_000);
        Assert.Contains("3,000 table(s)", limited);
        Assert.Equal(11, found.Matched);
        Assert.Equal(["public.t6995", "public.t699"], found.Tables.Select(row => row.Table));
    }

    private sealed class Clock : TimeProvider
    {
        public long Second { get; set; }

        public override long TimestampFrequency => 1;

        public override long GetTimestamp() => Second;
    }
}
