using System.Threading.Channels;
using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>One subscriber's queue, for one <c>await foreach</c>. It ends when that is left, when it is disposed or when the host stops, and throws what ended a pipeline that failed.</summary>
public sealed class ChangeSubscription : IAsyncEnumerable<ChangeNotice>, IDisposable
{
    private const int GraceMilliseconds = 250;

    // Only changes count against the capacity, so a signal always finds room.
    private readonly Channel<ChangeNotice> _warnings = Channel.CreateUnbounded<ChangeNotice>();
    private readonly SemaphoreSlim _room;
    private readonly WhenSlow _whenSlow;
    private bool _isSkipping;

    internal ChangeSubscription(WhenSlow whenSlow, int capacity) => (_whenSlow, _room) = (whenSlow, new SemaphoreSlim(capacity));

    internal bool IsClosed { get; private set; }

    /// <inheritdoc/>
    public async IAsyncEnumerator<ChangeNotice> GetAsyncEnumerator(CancellationToken cancellationToken = default)
    {
        using var leaving = this;
        await foreach (var notice in _warnings.Reader.ReadAllAsync(cancellationToken))
        {
            if (notice.Kind == NoticeKind.Change)
                _room.Release();
            yield return notice;
        }
    }

    /// <summary>Leaves the hub, and lets go of a stream that waits.</summary>
    public void Dispose() => Close(null);

    internal void Close(Exception? cause)
    {
        IsClosed = true;
        _warnings.Writer.TryComplete(cause);
        _room.Release();
    }

    internal void TellOfReconnect() => _warnings.Writer.TryWrite(new ChangeNotice(NoticeKind.Reconnected));

    internal async Task AddAsync(Change[] changes, CancellationToken cancellationToken)
    {
        // A batch may be larger than the queue, so a subscriber that has kept up so far gets a moment to take it.
        var deadline = Environment.TickCount64 + (_warnings.Reader.Count == 0 ? GraceMilliseconds : 0);
        foreach (var change in changes.TakeWhile(_ => !IsClosed))
        {
            var fits = await _room.WaitAsync(_whenSlow == WhenSlow.Wait ? Timeout.Infinite : (int)Math.Max(0, deadline - Environment.TickCount64), cancellationToken);

            // A change keeps its whole batch in memory, and one that follows a gap may be the only one of it.
            if (!fits && _whenSlow == WhenSlow.Close)
                Close(new TimeoutException("The subscriber did not keep up, and has missed changes. Subscribe again, with a larger capacity or another WhenSlow."));
            else if (fits || !_isSkipping)
                _warnings.Writer.TryWrite(fits ? new ChangeNotice(NoticeKind.Change, _isSkipping ? change.Clone() : change) : new ChangeNotice(NoticeKind.Missed));
            _isSkipping = !fits;
        }
    }
}
