namespace CdcService.Replication.Monitoring;

internal enum SinkState
{
    Ok,

    /// <summary>The sink has not failed, but it acknowledges nothing.</summary>
    Stalled,

    /// <summary>The sink has failed, and is being tried again.</summary>
    Retrying,

    /// <summary>The sink works, but is detached and catches up on a stream of its own.</summary>
    CatchingUp,

    /// <summary>The sink has failed for good.</summary>
    Stopped,
}

/// <summary>What the state keeps of a sink's health, for <c>cdc status</c>.</summary>
/// <param name="State">How the sink was doing.</param>
/// <param name="CurrentAt">The sink has all that was committed before this time.</param>
/// <param name="LastError">The sink's latest error.</param>
internal sealed record SinkNote(SinkState State, DateTime? CurrentAt, Trouble? LastError);

/// <summary>
/// One sink in a pipeline's status. The last three counts begin when the process starts, and only the running process
/// knows them.
/// </summary>
internal sealed record SinkStatus(
    string Name,
    SinkState State,
    Lsn? Position,
    long? LagBytes,
    double? LagSeconds,
    Trouble? LastError,
    long? BufferBytes = null,
    long? Changes = null,
    long? Retries = null,
    long? DeadLetters = null)
{
    /// <summary>Why the sink is to be compared with the source and repaired. Null if no resync is due.</summary>
    public string? ResyncDue { get; init; }

    /// <summary>The tables that the sink lists but cannot take, each with the reason.</summary>
    public IReadOnlyDictionary<string, string> PassedOver { get; init; } = new Dictionary<string, string>();

    public static SinkStatus Of(string name, SinkNote? note, Lsn? position, Lsn? walEnd, bool isWaiting = false)
    {
        long? bytes = null;
        if (position is { } at && walEnd is { } end)
            bytes = Math.Max(0, (long)(end.Value - at.Value));

        var isCurrent = bytes == 0 && !isWaiting;
        var seconds = isCurrent ? 0 : SecondsSince(note?.CurrentAt);
        return new SinkStatus(name, note?.State ?? SinkState.Ok, position, bytes, seconds, note?.LastError);
    }

    private static double? SecondsSince(DateTime? time)
    {
        if (time is null)
            return null;
        var elapsed = DateTime.UtcNow - time.Value;
        return Math.Round(Math.Max(0, elapsed.TotalSeconds), 3);
    }
}
