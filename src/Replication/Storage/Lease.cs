using System.Diagnostics;

namespace CdcService.Replication.Storage;

/// <summary>The time in which this instance knows that no other is sending changes. It sends only then.</summary>
/// <param name="duration">How long a renewal lasts. Null for a lock that ends only with the process.</param>
internal sealed class Lease(TimeSpan? duration = null)
{
    private volatile Moment? _renewed;
    private volatile Moment? _takenOver;

    /// <summary>See <see cref="ChangeBatch.Fence"/>.</summary>
    public long Fence { get; set; }

    public bool IsValid => duration is not { } limit || (_renewed?.LongestAgo < limit && !(_takenOver?.Ago < limit));

    /// <summary>The lock was held at this moment, which must lie before the request that showed it.</summary>
    public void Renew(Moment heldAt) => _renewed = heldAt;

    public void Revoke() => _renewed = null;

    /// <summary>The last holder did not give the lock back, so its own lease may still be running.</summary>
    public void WaitForPredecessor() => _takenOver = new Moment();

    public async ValueTask WaitAsync(CancellationToken cancellationToken)
    {
        while (!IsValid)
            await Task.Delay(50, cancellationToken);
    }

    /// <summary>A reading of two clocks. The steady one stands still while a machine is suspended, and the other can be set back.</summary>
    internal sealed class Moment
    {
        private readonly long _steady = Stopwatch.GetTimestamp();
        private readonly DateTime _wall = DateTime.UtcNow;

        public TimeSpan Ago => Stopwatch.GetElapsedTime(_steady);

        public TimeSpan LongestAgo => TimeSpan.FromTicks(Math.Max(Ago.Ticks, (DateTime.UtcNow - _wall).Ticks));
    }
}
