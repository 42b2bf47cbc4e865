namespace CdcService.Replication.Primitives;

/// <summary>Pauses that double up to a limit, with jitter so that instances do not retry in step.</summary>
internal sealed class Backoff(TimeSpan first, TimeSpan longest)
{
    private int _failures;

    public TimeSpan Next()
    {
        var doubled = first.TotalSeconds * Math.Pow(2, _failures);
        _failures++;
        var seconds = Math.Min(doubled, longest.TotalSeconds);
        var jitter = 0.75 + (Random.Shared.NextDouble() / 4);
        return TimeSpan.FromSeconds(seconds * jitter);
    }

    public void Reset() => _failures = 0;
}
