using CdcService.Replication.Snapshots;
using CdcService.Replication.Status;

namespace CdcService.Tests;

/// <summary>Runs a rig's pipeline in this process, and sees of it what the status page and the progress bar see.</summary>
internal sealed class WatchedPipeline : IAsyncDisposable
{
    private readonly CancellationTokenSource _stop = new();
    private readonly Task _running;

    public WatchedPipeline(Rig rig)
    {
        var pipeline = new Pipeline(rig.Options, rig.Log) { Progress = progress => Logged = progress };
        Monitor = pipeline.Monitor;
        Monitor.IsWatched = true;
        Monitor.CountTables();
        _running = pipeline.RunAsync(_stop.Token);
    }

    public PipelineMonitor Monitor { get; }

    /// <summary>The latest report that the log or the progress bar was given.</summary>
    public BackfillProgress? Logged { get; private set; }

    public TableRow[] Tables() => Monitor.Tables(match: "", most: 100).Tables;

    public async Task<PipelineStatus> UntilAsync(Func<PipelineStatus, bool> condition)
    {
        var status = Monitor.FullStatus();
        await Wait.Until(() => condition(status = Monitor.FullStatus()) || _running.IsFaulted);
        if (_running.IsFaulted)
            await _running;
        return status;
    }

    public async ValueTask DisposeAsync()
    {
        await _stop.CancelAsync();
        await _running.InTime();
        _stop.Dispose();
    }
}
