using System.Diagnostics.Metrics;

namespace CdcService.Replication.Status;

/// <summary>
/// The metrics whose values are read from a pipeline's status. docs/operations/telemetry.md lists them, and their names must not change.
/// </summary>
internal sealed class StatusGauges(string slot, Func<PipelineStatus> status)
{
    private KeyValuePair<string, object?> Slot => new("slot", slot);

    public void AddTo(Meter meter)
    {
        meter.CreateObservableGauge(
            "cdc.lag.size", () => BySink(sink => sink.LagBytes), "By", "WAL that a sink has not passed.");
        meter.CreateObservableGauge(
            "cdc.lag.time", () => BySink(sink => sink.LagSeconds), "s", "How long ago a sink last had everything.");
        meter.CreateObservableGauge(
            "cdc.sink.buffer", () => BySink(sink => sink.BufferBytes), "By", "Changes in memory that wait for a sink's acknowledgement.");
        meter.CreateObservableGauge(
            "cdc.sink.up", SinksUp, description: "Whether a sink acknowledges what it is given.");
        meter.CreateObservableCounter(
            "cdc.sink.retries", () => BySink(sink => sink.Retries), "{retry}", "Failures after which a sink was opened again.");
        meter.CreateObservableCounter(
            "cdc.sink.dead_letters", () => BySink(sink => sink.DeadLetters), "{event}", "Events that were set aside.");
        meter.CreateObservableGauge(
            "cdc.wal.retained", RetainedWal, "By", "WAL that the server keeps for the slot.");
        meter.CreateObservableGauge(
            "cdc.active", Active, description: "Whether this instance reads the source.");
        meter.CreateObservableGauge(
            "cdc.snapshot.progress", CopyProgress, description: "How much of an unfinished copy a sink has acknowledged, from 0 to 1.");
        meter.CreateObservableGauge(
            "cdc.snapshot.overall_progress", OverallProgress, description: "How far all copies together have come, from 0 to 1.");
        meter.CreateObservableGauge(
            "cdc.sink.dead_letters_waiting", () => BySink(sink => sink.DeadLettersWaiting), "{event}", "Dead letters not yet replayed.");
        meter.CreateObservableGauge(
            "cdc.backfills.due", () => OfSlot(status().BackfillsDue.Count), "{table}", "Tables whose backfill an operator must start.");
        meter.CreateObservableGauge(
            "cdc.health", () => OfSlot((int)status().Health.Level), description: "0 is ok, 1 busy, 2 a warning and 3 failing.");
    }

    private IEnumerable<Measurement<int>> SinksUp() => BySink<int>(sink => sink.IsUp ? 1 : 0);

    private Measurement<int> OfSlot(int value) => new(value, Slot);

    private IEnumerable<Measurement<double>> OverallProgress() => status().CopyProgress is { } all ? [new(all.Fraction, Slot)] : [];

    private IEnumerable<Measurement<long>> RetainedWal() => status().RetainedWalBytes is { } bytes ? [new(bytes, Slot)] : [];

    private Measurement<int> Active()
    {
        var readsSource = status().State is PipelinePhase.Snapshot or PipelinePhase.Streaming;
        return OfSlot(readsSource ? 1 : 0);
    }

    private IEnumerable<Measurement<double>> CopyProgress() =>
        status().Snapshots
            .DistinctBy(copy => (copy.Sink, copy.Table))
            .Select(copy => new Measurement<double>(copy.Fraction, Slot, new("sink", copy.Sink), new("table", copy.Table)));

    /// <summary>Returns one measurement for each sink whose figure is known.</summary>
    private IEnumerable<Measurement<T>> BySink<T>(Func<SinkStatus, T?> figure)
        where T : struct =>
        status().Sinks
            .Where(sink => figure(sink) is not null)
            .Select(sink => new Measurement<T>(figure(sink)!.Value, Slot, new("sink", sink.Name)));
}
