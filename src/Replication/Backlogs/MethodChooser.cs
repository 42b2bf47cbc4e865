namespace CdcService.Replication.Backlogs;

/// <summary>
/// Finds out whether bulk reading or the stream gets through a backlog faster, which depends on the server's spare cores and
/// on what a system call costs there. It measures the method in use, gives the other one a trial, and keeps the better.
/// A switch costs some seconds, so a short backlog gets no trial, and the time between trials grows.
/// </summary>
/// <param name="trialTime">How long a measurement takes. All other times are in proportion to it.</param>
/// <param name="clock">Tells the time.</param>
internal sealed class MethodChooser(TimeSpan trialTime, TimeProvider clock)
{
    private const int ShortestBacklog = 3, FirstRest = 40, LongestRest = 640;

    private readonly long _createdAt = clock.GetTimestamp();
    private ReadingMethod _current;
    private (Lsn Position, TimeSpan At)? _measuringFrom;
    private TimeSpan _nextTrialAt;
    private int _rest = FirstRest;

    // During a trial, the bytes of WAL a second that the method before it reached.
    private double? _rateToBeat;

    /// <summary>The method that a new connection starts a backlog with. It is null until the first trial.</summary>
    public ReadingMethod? Preferred { get; set; }

    /// <summary>Whether <see cref="ShouldSwitch"/> could say yes: a trial is under way, or the next may begin.</summary>
    public bool MaySwitch => _rateToBeat is not null || Now >= _nextTrialAt;

    private TimeSpan Now => clock.GetElapsedTime(_createdAt);

    /// <summary>Starts a new measurement, when a method takes over or after something else than the method has set the pace.</summary>
    public void Begin(ReadingMethod method)
    {
        // Bulk reading ends by itself at what it cannot read. Its trial is then lost.
        if (method != Preferred)
            _rateToBeat = null;
        _current = method;
        _measuringFrom = null;
    }

    /// <summary>Notes that bulk reading has got to the end of a backlog, so that the next backlog need not wait for its trial.</summary>
    public void BulkCaughtUp() => _nextTrialAt = Now;

    /// <summary>Notes the progress, and says whether the other method should take over. If so, the caller must switch to it.</summary>
    /// <param name="handled">How far the WAL has been read.</param>
    /// <param name="bytesLeft">How much WAL the other method would get to read.</param>
    public bool ShouldSwitch(Lsn handled, ulong bytesLeft)
    {
        if (Measure(handled) is not { } rate)
            return false;
        var secondsLeft = bytesLeft / rate;
        var shouldSwitch = _rateToBeat is { } other ? EndTrial(rate, other, secondsLeft) : TryBeginTrial(rate, secondsLeft);
        if (shouldSwitch)
            Preferred = _current == ReadingMethod.Bulk ? ReadingMethod.Stream : ReadingMethod.Bulk;
        return shouldSwitch;
    }

    /// <summary>Returns the bytes of WAL a second when a measurement ends. Each runs from one moment of progress to another.</summary>
    private double? Measure(Lsn handled)
    {
        var now = Now;
        var from = _measuringFrom ??= (handled, now);

        // Where bulk reading is faster, it is much faster, so its first trial comes early.
        var needed = Preferred is null && _current == ReadingMethod.Stream ? trialTime / 3 : trialTime;
        if (now - from.At < needed || handled <= from.Position)
            return null;
        _measuringFrom = (handled, now);
        return (handled.Value - from.Position.Value) / (now - from.At).TotalSeconds;
    }

    private bool TryBeginTrial(double rate, double secondsLeft)
    {
        if (Now < _nextTrialAt || secondsLeft < ShortestBacklog * trialTime.TotalSeconds)
            return false;
        _rateToBeat = rate;
        _nextTrialAt = Now + (_rest * trialTime);
        _rest = Math.Min(2 * _rest, LongestRest);
        return true;
    }

    /// <summary>Returns whether going back to the earlier method saves more time than the switch takes.</summary>
    private bool EndTrial(double rate, double rateToBeat, double secondsLeft)
    {
        _rateToBeat = null;
        var secondsSaved = secondsLeft * (1 - (rate / rateToBeat));
        return secondsSaved > trialTime.TotalSeconds;
    }
}
