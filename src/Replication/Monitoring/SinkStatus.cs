namespace CdcService.Replication.Monitoring;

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

/// <summary>What the state keeps of a sink's health, for <c>cdc status</c>.</summary>
/// <param name="State">How it was doing.</param>
/// <param name="CurrentAt">It has all that was committed before this time.</param>
/// <param name="LastError">Its latest trouble.</param>
internal sealed record SinkNote(SinkState State, DateTime? CurrentAt, Trouble? LastError);

/// <summary>One sink in a pipeline's status. The last three counts are since the process started, and only it knows them.</summary>
internal sealed record SinkStatus(string Name, SinkState State, Lsn? Position, long? LagBytes, double? LagSeconds, Trouble? LastError, long? BufferBytes = null, long? Changes = null, long? Retries = null, long? DeadLetters = null)
{
    /// <summary>Why the sink is to be compared with the source and repaired. Null unless it is.</summary>
    public string? ResyncDue { get; init; }

    /// <summary>For each table that its list has and that it cannot take, why.</summary>
    public IReadOnlyDictionary<string, string> PassedOver { get; init; } = new Dictionary<string, string>();

    public static SinkStatus Of(string name, SinkNote? note, Lsn? position, Lsn? walEnd, bool isWaiting = false)
    {
        var bytes = position is { } at && walEnd is { } end ? Math.Max(0, (long)(end.Value - at.Value)) : default(long?);
        var seconds = bytes == 0 && !isWaiting ? 0 : note?.CurrentAt is { } time ? Math.Round(Math.Max(0, (DateTime.UtcNow - time).TotalSeconds), 3) : default(double?);
        return new SinkStatus(name, note?.State ?? SinkState.Ok, position, bytes, seconds, note?.LastError);
    }
}
