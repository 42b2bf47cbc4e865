namespace CdcService.Replication;

internal enum Phase
{
    Starting,
    Standby,
    Snapshot,
    Streaming,
    Reconnecting,
    Stopped,
}

internal enum SinkState
{
    Ok,

    /// <summary>It has not failed, and acknowledges nothing.</summary>
    Stalled,

    /// <summary>It has failed, and is tried again.</summary>
    Retrying,

    /// <summary>It works, on a stream of its own.</summary>
    CatchingUp,

    /// <summary>It has failed for good.</summary>
    Stopped,
}

/// <summary>An error and its remedy, with no row data.</summary>
internal sealed record Trouble(DateTime At, string Message);

/// <summary>What the state keeps of a sink's health, for <c>cdc status</c>.</summary>
/// <param name="State">How it was doing.</param>
/// <param name="CurrentAt">It has all that was committed before this time.</param>
/// <param name="LastError">Its latest trouble.</param>
internal sealed record SinkNote(SinkState State, DateTime? CurrentAt, Trouble? LastError);

/// <summary>One sink in <see cref="PipelineStatus"/>. The last three counts are since the process started, and only it knows them.</summary>
internal sealed record SinkStatus(string Name, SinkState State, Lsn? Position, long? LagBytes, double? LagSeconds, Trouble? LastError, long? BufferBytes = null, long? Changes = null, long? Retries = null, long? DeadLetters = null)
{
    /// <summary>Why the sink is to be compared with the source and repaired. Null unless it is.</summary>
    public string? ResyncDue { get; init; }

    /// <summary>For each table that its list has and that it cannot take, why.</summary>
    public IReadOnlyDictionary<string, string> PassedOver { get; init; } = new Dictionary<string, string>();

    public SinkStatus With(SavedBackfillState? backfillState) => this with
    {
        ResyncDue = backfillState?.Resyncs?.GetValueOrDefault(Name)?.Cause,
        PassedOver = backfillState?.PassedOver?.GetValueOrDefault(Name) ?? PassedOver,
    };

    public static SinkStatus Of(string name, SinkNote? note, Lsn? position, Lsn? walEnd, bool isWaiting = false)
    {
        var bytes = position is { } at && walEnd is { } end ? Math.Max(0, (long)(end.Value - at.Value)) : default(long?);
        var seconds = bytes == 0 && !isWaiting ? 0 : note?.CurrentAt is { } time ? Math.Round(Math.Max(0, (DateTime.UtcNow - time).TotalSeconds), 3) : default(double?);
        return new SinkStatus(name, note?.State ?? SinkState.Ok, position, bytes, seconds, note?.LastError);
    }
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

    public long? LagBytes => Sinks.Max(sink => sink.LagBytes);

    public double? LagSeconds => Sinks.Max(sink => sink.LagSeconds);
}
