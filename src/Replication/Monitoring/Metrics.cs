using System.Diagnostics;
using System.Diagnostics.Metrics;
using System.Runtime.InteropServices;

namespace CdcService.Replication.Monitoring;

/// <summary>One pipeline's instruments. docs/operations/telemetry.md lists them, and their names are fixed.</summary>
internal sealed class Metrics(string slot)
{
    public const string Name = "CdcService";

    private static readonly ActivitySource Spans = new(Name);
    private static readonly double[] LatencyBounds =
        [0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300, 1800];

    private Counter<long>? _changes, _bytes, _copied;
    private Histogram<double>? _latency;

    /// <summary>Null unless the status page is served, since nothing else reads it.</summary>
    public TableCounts? Tables { get; set; }

    private KeyValuePair<string, object?> Slot => new("slot", slot);

    public static Activity? StartBatch(string sink, IReadOnlyList<Change> batch)
    {
        var span = Spans.StartActivity("cdc.batch", ActivityKind.Producer, default(ActivityContext));
        if (span is null)
            return null;
        span.SetTag("cdc.sink", sink);
        span.SetTag("cdc.changes", batch.Count);
        span.SetTag("cdc.first_id", batch[0].Position.ToString());
        span.SetTag("cdc.last_id", batch[^1].Position.ToString());
        return span;
    }

    /// <summary>Creates the instruments, which exist until the result is disposed.</summary>
    public Meter Publish()
    {
        var meter = new Meter(Name);
        _changes = meter.CreateCounter<long>("cdc.changes", "{change}", "Changes that a sink has acknowledged.");
        _bytes = meter.CreateCounter<long>("cdc.changes.size", "By", "About how large those changes are as JSON.");
        _copied = meter.CreateCounter<long>("cdc.snapshot.rows", "{row}", "Rows that snapshots and backfills have read.");
        _latency = meter.CreateHistogram(
            "cdc.latency",
            "s",
            "From a transaction's commit to a sink's acknowledgement.",
            tags: null,
            new InstrumentAdvice<double> { HistogramBucketBoundaries = LatencyBounds });
        return meter;
    }

    public void Copied(Table table, int rows) => _copied?.Add(rows, Slot, new("table", table.ToString()));

    public void Delivered(string sink, IReadOnlyList<Change> batch)
    {
        if (_changes?.Enabled != true && _bytes?.Enabled != true && _latency?.Enabled != true)
            return;
        var totals = new Dictionary<(Table?, Operation), (long Changes, long Bytes)>();
        var now = DateTime.UtcNow;
        for (var i = 0; i < batch.Count; i++)
        {
            var change = batch[i];
            ref var total = ref CollectionsMarshal.GetValueRefOrAddDefault(totals, (change.Table, change.Operation), out _);
            total.Changes++;
            total.Bytes += change.Record.Weight;
            if (change.EndsTransaction)
            {
                var latency = now - change.Transaction!.Value.CommittedAt;
                _latency!.Record(Math.Max(0, latency.TotalSeconds), Slot, new("sink", sink));
            }
        }

        foreach (var ((table, operation), (changes, bytes)) in totals)
        {
            var tableName = table?.ToString() ?? "";
            var operationName = operation.ToString().ToLowerInvariant();
            TagList tags = [Slot, new("sink", sink), new("table", tableName), new("op", operationName)];
            _changes!.Add(changes, tags);
            _bytes!.Add(bytes, tags);
            Tables?.Add(sink, tableName, changes);
        }
    }
}
