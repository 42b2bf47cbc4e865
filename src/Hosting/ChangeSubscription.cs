using System.Threading.Channels;
using CdcService.Replication;

namespace CdcService.Hosting;

/// <summary>
/// One subscriber's queue, for one <c>await foreach</c>. It ends when that loop is left, when it is disposed or when the host
/// stops. If the pipeline fails, reading throws the pipeline's exception.
/// </summary>
public sealed class ChangeSubscription : IAsyncEnumerable<ChangeNotice>, IDisposable
{
    private const int GraceMilliseconds = 250;

    // Only changes count against the capacity, so a notice of another kind always finds room.
    private readonly Channel<ChangeNotice> _warnings = Channel.CreateUnbounded<ChangeNotice>();
    private readonly SemaphoreSlim _room;
    private readonly WhenSlow _whenSlow;
    private bool _isSkipping;

    internal ChangeSubscription(WhenSlow whenSlow, int capacity)
    {
        _whenSlow = whenSlow;
        _room = new SemaphoreSlim(capacity);
    }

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

    /// <summary>Leaves the hub. If the stream is waiting for room in this queue, it goes on.</summary>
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
            var timeout = _whenSlow == WhenSlow.Wait ? Timeout.Infinite : (int)Math.Max(0, deadline - Environment.TickCount64);
            var fits = await _room.WaitAsync(timeout, cancellationToken);
            if (fits)
            {
                // A change keeps its whole batch in memory. One that follows dropped changes may be the only one of its batch in
                // the queue, so it is cloned.
                var queued = _isSkipping ? change.Clone() : change;
                _warnings.Writer.TryWrite(new ChangeNotice(NoticeKind.Change, queued));
            }
            else if (_whenSlow == WhenSlow.Close)
            {
                Close(new TimeoutException(
                    "The subscriber did not keep up, and has missed changes. "
                    + "Subscribe again, with a larger capacity or another WhenSlow."));
            }
            else if (!_isSkipping)
            {
                _warnings.Writer.TryWrite(new ChangeNotice(NoticeKind.Missed));
            }

            _isSkipping = !fits;
        }
    }
}
