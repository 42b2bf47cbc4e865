namespace CdcService.Replication.Primitives;

/// <summary>
/// Wakes the tasks that wait for something to change. Read <see cref="Next"/> before checking the condition, so that a
/// change between the check and the wait is not missed.
/// </summary>
internal sealed class AsyncEvent
{
    private TaskCompletionSource _next = Create();

    public Task Next => Volatile.Read(ref _next).Task;

    public void Raise() => Interlocked.Exchange(ref _next, Create()).SetResult();

    public async Task WaitUntilAsync(Func<bool> condition, CancellationToken cancellationToken)
    {
        var next = Next;
        while (!condition())
        {
            await next.WaitAsync(cancellationToken);
            next = Next;
        }
    }

    private static TaskCompletionSource Create() => new(TaskCreationOptions.RunContinuationsAsynchronously);
}
