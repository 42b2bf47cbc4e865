using System.Diagnostics;

namespace CdcService.Replication.Storage;

/// <summary>The time during which this instance knows that no other instance is sending changes. It sends only then.</summary>
/// <param name="duration">How long a renewal lasts. Null for a lock that ends only with the process.</param>
internal sealed class Lease(TimeSpan? duration = null)
{
    private volatile Moment? _renewed;
    private volatile Moment? _takenOver;

    /// <summary>See <see cref="ChangeBatch.Fence"/>.</summary>
    public long Fence { get; set; }

    public bool IsValid
    {
        get
        {
            if (duration is not { } limit)
                return true;
            var isRenewed = _renewed?.LongestAgo < limit;
            if (!isRenewed)
                return false;
            var mayPredecessorSend = _takenOver?.Ago < limit;
            return !mayPredecessorSend;
        }
    }

    /// <summary>
    /// Notes that the lock was held at a moment. Take that moment before sending the request that shows the lock is held.
    /// </summary>
    public void Renew(Moment heldAt) => _renewed = heldAt;

    public void Revoke() => _renewed = null;

    /// <summary>
    /// Keeps the lease invalid for one duration. Call it when the last holder did not give the lock back, because that
    /// holder's own lease may still be running.
    /// </summary>
    public void WaitForPredecessor() => _takenOver = new Moment();

    public async ValueTask WaitAsync(CancellationToken cancellationToken)
    {
        while (!IsValid)
            await Task.Delay(50, cancellationToken);
    }

    /// <summary>
    /// A point in time, read from two clocks because neither is enough alone. The steady clock stands still while the
    /// machine is suspended, and the wall clock can be set back.
    /// </summary>
    internal sealed class Moment
    {
        private readonly long _steady = Stopwatch.GetTimestamp();
        private readonly DateTime _wall = DateTime.UtcNow;

        public TimeSpan Ago => Stopwatch.GetElapsedTime(_steady);

        public TimeSpan LongestAgo => TimeSpan.FromTicks(Math.Max(Ago.Ticks, (DateTime.UtcNow - _wall).Ticks));
    }
}
