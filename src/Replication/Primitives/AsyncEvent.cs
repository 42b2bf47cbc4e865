namespace CdcService.Replication.Primitives;

/// <summary>Wakes the tasks that wait for something to change. Take <see cref="Next"/> before looking, so that no change is missed.</summary>
internal sealed class AsyncEvent
{
    private TaskCompletionSource _next = Create();

    public Task Next => Volatile.Read(ref _next).Task;

    public void Raise() => Interlocked.Exchange(ref _next, Create()).SetResult();

    public async Task WaitUntilAsync(Func<bool> condition, CancellationToken cancellationToken)
    {
        for (var next = Next; !condition(); next = Next)
            await next.WaitAsync(cancellationToken);
    }

    private static TaskCompletionSource Create() => new(TaskCreationOptions.RunContinuationsAsynchronously);
}
