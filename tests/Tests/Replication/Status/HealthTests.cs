using CdcService.Replication.State;
using CdcService.Replication.Status;
using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class HealthTests
{
    private static readonly Trouble Cause = new(DateTime.UtcNow, "The cause.");

    [Fact]
    public void The_health_is_ok_only_when_nothing_is_wrong_or_unfinished()
    {
        var sink = SinkStatus.Of("main", note: null, position: null, walEnd: null);
        var well = new PipelineStatus([sink], BackfillOverview.Empty, Cause) { State = PipelinePhase.Streaming };
        var copy = new BackfillJob(1, 1, Where: null, Clears: false, Partitions: null, Left: null);
        var reindex = new ReindexJob(1, "Why.", ReindexStage.Copying);
        var none = SavedBackfillState.Empty;
        (string Verdict, PipelineStatus Status)[] cases =
        [
            ("Ok streaming", well),
            ("Ok streaming", With(sink with { DeadLetters = 3, DeadLettersWaiting = 0, Retries = 9, LastError = Cause })),
            ("Busy starting", well with { State = PipelinePhase.Starting }),
            ("Busy standby", well with { State = PipelinePhase.Standby, Sinks = [] }),
            ("Busy snapshot", With(sink with { LagSeconds = 999 }) with { State = PipelinePhase.Snapshot }),
            ("Busy backfilling", Of(none with { Jobs = new() { ["main"] = new() { [1] = copy } } })),
            ("Busy reindexing", Of(none with { Reindexes = new() { ["main"] = reindex } })),
            ("Warning reindex stuck", Of(none with { Reindexes = new() { ["main"] = reindex with { Problem = "No room." } } })),
            ("Warning repairing", Of(none with { Resyncs = new() { ["main"] = new ResyncJob("The slot was lost.") } })),
            ("Warning backfill due", Of(none with { Due = new() { ["t"] = "Run it." } })),
            ("Warning tables passed over", Of(none with { PassedOver = new() { ["main"] = new() { ["t"] = "No key." } } })),
            ("Warning catching up", With(sink with { State = SinkState.CatchingUp })),
            ("Warning behind", With(sink with { LagSeconds = 61 })),
            ("Warning dead letters", With(sink with { DeadLetters = 0, DeadLettersWaiting = 1 })),
            ("Warning dead letters", With(sink with { DeadLetters = 1 })),
            ("Warning dead letters", With(new DeadLetterCount(() => throw new UnauthorizedAccessException()).AddTo(sink))),
            ("Warning waiting", well with { Waits = [Cause] }),
            ("Warning WAL piling up", well with { RetainedWalRisk = "The disk fills" }),
            ("Warning database silent", well with { SourceSilence = TimeSpan.FromSeconds(11) }),
            ("Failing sink down", With(sink with { State = SinkState.Retrying }) with { State = PipelinePhase.Snapshot }),
            ("Busy opening", With(sink with { IsOpening = true })),
            ("Failing sink not started", With(sink with { IsUnknownToState = true })),
            ("Failing sink stalled", With(sink with { State = SinkState.Stalled })),
            ("Failing sink stopped", With(sink with { State = SinkState.Stopped })),
            ("Failing disconnected", well with { State = PipelinePhase.Reconnecting }),
            ("Failing not running", well with { State = PipelinePhase.Stopped }),
            ("Failing gap", well with { State = PipelinePhase.Stopped, Gap = Cause }),
        ];

        Assert.All(cases, one => Assert.Equal(one.Verdict, $"{one.Status.Health.Level} {one.Status.Health.Summary}"));
        Assert.Single((well with { State = PipelinePhase.Reconnecting, Waits = [Cause] }).Health.Reasons);

        PipelineStatus With(SinkStatus other) => well with { Sinks = [sink, other] };

        PipelineStatus Of(SavedBackfillState saved) => new([sink], new BackfillOverview(saved), null) { State = PipelinePhase.Streaming };
    }

    [Fact]
    public async Task A_sink_that_hangs_while_it_opens_is_stalled_and_so_are_only_its_tables()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (id int primary key)");
        var opened = new TaskCompletionSource<ISink>();
        rig.Options.Sinks.Add(new SinkRegistration("late", token => new(opened.Task.WaitAsync(token))) { Tables = ["items"] });
        await using var running = new WatchedPipeline(rig);

        await running.UntilAsync(status => status.Health.Summary == "sink stalled");
        Assert.Equal(["public.items SinkDown", "public.other Streaming"], running.Tables().Select(row => $"{row.Table} {row.State}"));
        opened.SetResult(new RecordingSink());
        await running.UntilAsync(status => status.Health.Level == HealthLevel.Ok);
    }

    [Fact]
    public async Task Dead_letters_count_after_a_restart_and_until_they_are_replayed()
    {
        await using var rig = await Rig.CreateAsync();
        var letters = new DeadLetterDirectory(rig.Cdc.Directory["dead"], "main", new JsonFormat());
        rig.Options.Sinks[0].DeadLetter = letters.KeepAsync;
        rig.Options.Sinks[0].CountDeadLetters = letters.Count;
        Assert.Equal(0, (await rig.StatusAsync()).Sinks[0].DeadLettersWaiting);
        rig.Sink.OnWrite = batch => throw new SinkException("No.") { Position = batch[0].Position };
        await rig.CaptureAsync("insert into items values (1), (2)");
        rig.Sink.OnWrite = null;

        await using var running = new WatchedPipeline(rig);
        var restarted = await running.UntilAsync(status => status.State == PipelinePhase.Streaming);
        Assert.Equal((0, 2), (restarted.Sinks[0].DeadLetters, restarted.Sinks[0].DeadLettersWaiting));
        Assert.Contains(restarted.Health.Reasons, reason => reason.Summary == "dead letters");
        Assert.Equal(2, (await rig.StatusAsync()).Sinks[0].DeadLettersWaiting);

        await rig.Admin.ReplayAsync(letters);
        await running.UntilAsync(status => status.Health.Level == HealthLevel.Ok);
    }
}
