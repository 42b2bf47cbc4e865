namespace CdcService.Sinks;

/// <summary>Counts the delivery reports of one batch. It succeeds when all are in, and fails at the first that is an error.</summary>
internal sealed class BatchDelivery
{
    private readonly TaskCompletionSource _done = new(TaskCreationOptions.RunContinuationsAsynchronously);

    // The producing loop holds one count, so that early reports cannot complete the batch.
    private int _pending = 1;

    public Task Task => _done.Task;

    public void Expect() => Interlocked.Increment(ref _pending);

    public void Delivered()
    {
        if (Interlocked.Decrement(ref _pending) == 0)
            _done.TrySetResult();
    }

    public void Fail(Exception error) => _done.TrySetException(error);
}
