using System.Diagnostics;

namespace CdcService.Replication.Status;

/// <summary>
/// Counts a sink's dead letters where they are kept, so that those of earlier runs count and replayed ones do not. That may
/// mean listing a large directory, so a count is used for at least a second, and for fifty times as long as it took.
/// </summary>
internal sealed class DeadLetterCount(Func<long>? count)
{
    private readonly Lock _lock = new();
    private long _validUntil;
    private long? _waiting;

    public SinkStatus AddTo(SinkStatus sink)
    {
        if (count is null)
            return sink;
        lock (_lock)
        {
            var start = Stopwatch.GetTimestamp();
            if (start >= _validUntil)
            {
                _waiting = TryCount(count);
                var end = Stopwatch.GetTimestamp();
                _validUntil = end + Math.Max(Stopwatch.Frequency, 50 * (end - start));
            }

            return sink with { DeadLettersWaiting = _waiting, HasUnreadableDeadLetters = _waiting is null };
        }
    }

    private static long? TryCount(Func<long> count)
    {
        try
        {
            return count();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return null;
        }
    }
}
