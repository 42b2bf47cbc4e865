using CdcService.Replication;
using Microsoft.Extensions.Hosting;

namespace CdcService.Hosting;

/// <summary>Runs a pipeline for as long as its host runs.</summary>
internal sealed class PipelineRunner(Pipeline pipeline, ChangeHub? hub, HandlerMetrics metrics) : BackgroundService
{
    public PipelineStatus Status()
    {
        var status = pipeline.Monitor.Status();
        return ExecuteTask is { IsCompleted: true } ? status with { State = PipelinePhase.Stopped } : status;
    }

    public override void Dispose()
    {
        metrics.Dispose();
        base.Dispose();
    }

    protected override async Task ExecuteAsync(CancellationToken stoppingToken)
    {
        pipeline.Monitor.IsWatched = metrics.HasListener;
        hub?.Follow(pipeline);
        Exception? failure = null;
        try
        {
            await pipeline.RunAsync(stoppingToken);
        }
        catch (Exception e) when (e is not OperationCanceledException || !stoppingToken.IsCancellationRequested)
        {
            failure = e;
            ExitCodes.Report(e);
            throw;
        }
        finally
        {
            hub?.Close(failure);
        }
    }
}
