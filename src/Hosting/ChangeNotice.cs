using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>What a subscriber chooses to happen when its queue is full.</summary>
public enum WhenSlow
{
    /// <summary>The stream waits, for all subscribers. None misses anything.</summary>
    Wait,

    /// <summary>After what is queued, reading throws <see cref="TimeoutException"/>.</summary>
    Close,

    /// <summary>Changes are dropped, and a <see cref="NoticeKind.Missed"/> stands in their place.</summary>
    Skip,
}

/// <summary>What a <see cref="ChangeNotice"/> tells.</summary>
public enum NoticeKind
{
    /// <summary>A change.</summary>
    Change,

    /// <summary>One or more changes were dropped here.</summary>
    Missed,

    /// <summary>
    /// The connection to the server was lost and is back. Unless another instance took over meanwhile, no change is missing.
    /// </summary>
    Reconnected,
}

/// <summary>One item of a <see cref="ChangeSubscription"/>.</summary>
public readonly struct ChangeNotice
{
    internal ChangeNotice(NoticeKind kind, Change? change = null)
    {
        Kind = kind;
        Change = change;
    }

    /// <summary>What it tells.</summary>
    public NoticeKind Kind { get; }

    /// <summary>For <see cref="NoticeKind.Change"/>, a copy that may be kept. Otherwise null.</summary>
    public Change? Change { get; }
}
