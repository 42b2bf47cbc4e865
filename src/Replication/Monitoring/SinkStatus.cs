using CdcService.Replication.Monitoring;

namespace CdcService.Replication;

/// <summary>How a sink is doing.</summary>
public enum SinkState
{
    /// <summary>The sink acknowledges what it is given.</summary>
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

/// <summary>One sink in a pipeline's status. The counts begin when the process starts, and only the running process knows them.</summary>
public sealed record SinkStatus
{
    private SinkStatus()
    {
    }

    /// <summary>The sink's name.</summary>
    public string Name { get; internal init; } = "";

    /// <summary>What kind of sink it is, such as <c>kafka</c>. Null if its registration does not say.</summary>
    public string? Type { get; internal init; }

    /// <summary>How it is doing, or was when the pipeline last ran.</summary>
    public SinkState State { get; internal init; }

    /// <summary>Where its stream goes on. Null if it has never run.</summary>
    public Lsn? Position { get; internal init; }

    /// <summary>The WAL that it has not passed.</summary>
    public long? LagBytes { get; internal init; }

    /// <summary>How long ago it last had everything.</summary>
    public double? LagSeconds { get; internal init; }

    /// <summary>Its latest error.</summary>
    public Trouble? LastError { get; internal init; }

    /// <summary>The changes in memory that wait for its acknowledgement.</summary>
    public long? BufferBytes { get; internal init; }

    /// <summary>The changes that it has acknowledged.</summary>
    public long? Changes { get; internal init; }

    /// <summary>The failures after which it was opened again.</summary>
    public long? Retries { get; internal init; }

    /// <summary>The events that were set aside.</summary>
    public long? DeadLetters { get; internal init; }

    /// <summary>Its dead letters that have not been replayed, from any run. Null if they cannot be counted.</summary>
    public long? DeadLettersWaiting { get; internal init; }

    /// <summary>Why it is to be compared with the source and repaired. Null if no resync is due.</summary>
    public string? ResyncDue { get; internal init; }

    /// <summary>How far its reindex has come, and why there is one. Null if none is under way.</summary>
    public string? Reindex { get; internal init; }

    /// <summary>The tables that it lists but cannot take, each with the reason.</summary>
    public IReadOnlyDictionary<string, string> PassedOver { get; internal init; } = new Dictionary<string, string>();

    internal bool HasUnreadableDeadLetters { get; init; }

    internal bool IsReindexStuck { get; init; }

    /// <summary>Whether the sink is still connecting to its destination, so that nothing is known of that yet.</summary>
    internal bool IsOpening { get; init; }

    /// <summary>Whether the state has no checkpoint of the sink, so that whoever reads the slot does not serve it.</summary>
    internal bool IsUnknownToState { get; init; }

    internal bool IsUp => State is SinkState.Ok or SinkState.CatchingUp;

    internal static SinkStatus Of(string name, SinkNote? note, Lsn? position, Lsn? walEnd, bool isWaiting = false)
    {
        long? bytes = null;
        if (position is { } at && walEnd is { } end)
            bytes = Math.Max(0, (long)(end.Value - at.Value));

        var isCurrent = bytes == 0 && !isWaiting;
        var seconds = isCurrent ? 0 : SecondsSince(note?.CurrentAt);
        return new SinkStatus
        {
            Name = name,
            State = note?.State ?? SinkState.Ok,
            Position = position,
            LagBytes = bytes,
            LagSeconds = seconds,
            LastError = note?.LastError,
        };
    }

    private static double? SecondsSince(DateTime? time)
    {
        if (time is null)
            return null;
        var elapsed = DateTime.UtcNow - time.Value;
        return Math.Round(Math.Max(0, elapsed.TotalSeconds), 3);
    }
}
