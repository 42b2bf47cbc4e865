using CdcService.Replication.Primitives;

namespace CdcService.Replication.Delivery;

/// <summary>Lets other tasks pause a stream's reader between two transactions, once all earlier changes are dispatched.</summary>
internal sealed class StreamGate
{
    private readonly List<Pause> _waiting = [];
    private volatile int _count;

    /// <summary>Raised when a pause is asked for.</summary>
    public AsyncEvent Asked { get; } = new();

    /// <summary>
    /// Completes when the reader has handled <paramref name="notBefore"/> and has paused. The reader goes on when the result
    /// is disposed.
    /// </summary>
    public async Task<IDisposable> PauseAsync(Lsn notBefore, CancellationToken cancellationToken)
    {
        var pause = new Pause(notBefore);
        lock (_waiting)
        {
            _waiting.Add(pause);
            _count = _waiting.Count;
        }

        Asked.Raise();
        try
        {
            await pause.Begun.Task.WaitAsync(cancellationToken);
            return pause;
        }
        catch (OperationCanceledException)
        {
            pause.Dispose();
            throw;
        }
    }

    public bool IsDue(Lsn handled)
    {
        if (_count == 0)
            return false;
        lock (_waiting)
            return _waiting.Exists(pause => pause.NotBefore <= handled);
    }

    /// <summary>
    /// Called by the reader, which then waits out each pause that is due now. The other pauses wait until it has read further.
    /// </summary>
    public async Task GrantAsync(Lsn handled, CancellationToken cancellationToken)
    {
        List<Pause> due;
        lock (_waiting)
        {
            due = _waiting.FindAll(pause => pause.NotBefore <= handled);
            _waiting.RemoveAll(due.Contains);
            _count = _waiting.Count;
        }

        foreach (var pause in due)
        {
            pause.Begun.SetResult();
            await pause.Ended.Task.WaitAsync(cancellationToken);
        }
    }

    private sealed class Pause(Lsn notBefore) : IDisposable
    {
        public Lsn NotBefore => notBefore;

        public TaskCompletionSource Begun { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);

        public TaskCompletionSource Ended { get; } = new(TaskCreationOptions.RunContinuationsAsynchronously);

        public void Dispose() => Ended.TrySetResult();
    }
}
