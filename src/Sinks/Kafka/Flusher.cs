using static CdcService.Sinks.Kafka.Librdkafka;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Has librdkafka send what is queued now, whatever its <c>linger.ms</c>. That takes a call which blocks until all is delivered,
/// so it has a thread of its own. Dispose it before the client.
/// </summary>
internal sealed class Flusher : IDisposable
{
    private const int StepMilliseconds = 100;

    private readonly nint _client;
    private readonly AutoResetEvent _asked = new(initialState: false);
    private readonly Thread _thread;
    private TaskCompletionSource? _next;
    private volatile bool _isClosed;

    public Flusher(nint client)
    {
        _client = client;
        _thread = new Thread(Run) { IsBackground = true, Name = "Kafka flusher" };
        _thread.Start();
    }

    /// <summary>Completes when each queued record has had its report. Only one task at a time may call this.</summary>
    public Task FlushAsync()
    {
        var fresh = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        var next = Interlocked.CompareExchange(ref _next, fresh, null) ?? fresh;
        _asked.Set();
        return next.Task;
    }

    public void Dispose()
    {
        _isClosed = true;
        _asked.Set();
        _thread.Join();
        _asked.Dispose();
    }

    private void Run()
    {
        while (!_isClosed)
        {
            _asked.WaitOne();
            if (Interlocked.Exchange(ref _next, null) is not { } flushed)
                continue;
            var isEmpty = false;
            while (!isEmpty && !_isClosed)
                isEmpty = rd_kafka_flush(_client, StepMilliseconds) == 0;
            flushed.SetResult();
        }
    }
}
