using CdcService.Replication.Monitoring;
using CdcService.Replication.State;

namespace CdcService.Replication.Status;

internal enum Phase
{
    Starting,
    Standby,
    Snapshot,
    Streaming,
    Reconnecting,
    Stopped,
}

/// <summary>One sink's unfinished copy of one table.</summary>
internal sealed record CopyStatus(string Table, string Sink, double Fraction)
{
    public static CopyStatus[] Of(SavedBackfillState? backfillState) =>
    [
        .. (backfillState?.Jobs ?? []).SelectMany(sink => sink.Value.Values, (sink, job) => new CopyStatus(
            backfillState!.Tables.GetValueOrDefault(job.Table)?.ToString() ?? "?", sink.Key, job.Left is null || job.Size == 0 ? 0 : Math.Round(Math.Max(0, 1 - ((double)job.Remaining() / job.Size)), 4))),
    ];
}

/// <summary>What <c>/status</c> and <c>cdc status</c> report. Its fields are a public format.</summary>
internal sealed record PipelineStatus(
    Phase State, string Slot, Lsn? WalEnd, Lsn? Confirmed, long? RetainedWalBytes, SinkStatus[] Sinks, CopyStatus[] Snapshots, IReadOnlyDictionary<string, string> BackfillsDue, Trouble? LastError)
{
    /// <summary>A gap that keeps the pipeline from running.</summary>
    public Trouble? Gap { get; init; }

    /// <summary>What the service has been waiting for, or trying again, for more than a few seconds.</summary>
    public Trouble[] Waits { get; init; } = [];

    /// <summary>Adds what the backfill state knows of a sink to its status.</summary>
    public static SinkStatus Complete(SinkStatus sink, SavedBackfillState? backfills) => sink with
    {
        ResyncDue = backfills?.Resyncs?.GetValueOrDefault(sink.Name)?.Cause,
        PassedOver = backfills?.PassedOver?.GetValueOrDefault(sink.Name) ?? sink.PassedOver,
    };

    public long? LagBytes => Sinks.Max(sink => sink.LagBytes);

    public double? LagSeconds => Sinks.Max(sink => sink.LagSeconds);
}
