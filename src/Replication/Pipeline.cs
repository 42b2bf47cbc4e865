using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication;

/// <summary>Streams a database's changes to sinks, and confirms to the server only what all of them have acknowledged.</summary>
public sealed class Pipeline
{
    private static readonly TimeSpan OpenTimeout = TimeSpan.FromSeconds(2);

    private readonly PipelineOptions _options;
    private readonly ILogger _logger;

    /// <summary>Checks the options. Nothing is opened until the pipeline runs.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public Pipeline(PipelineOptions options, ILogger? logger = null)
    {
        options.Validate();
        (_options, _logger) = (options, logger ?? NullLogger.Instance);
    }

    /// <summary>Streams until it is stopped, connecting again whenever the connection is lost.</summary>
    /// <param name="stop">Asks for a clean stop: the sinks drain, the position is confirmed, and the task succeeds.</param>
    /// <exception cref="CdcException">Something needs the operator. Nothing unacknowledged has been confirmed.</exception>
    public Task RunAsync(CancellationToken stop = default) => Task.Run(() => RunAsync(untilCaughtUp: false, stop), CancellationToken.None);

    /// <summary>Like <see cref="RunAsync(CancellationToken)"/>, but ends once all that was committed before the start is acknowledged and confirmed.</summary>
    public Task RunUntilCaughtUpAsync(CancellationToken stop = default) => Task.Run(() => RunAsync(untilCaughtUp: true, stop), CancellationToken.None);

    private async Task RunAsync(bool untilCaughtUp, CancellationToken stopToken)
    {
        using var store = new StateDirectory(_options.StateDirectory);
        using var checkpointer = new Checkpointer(store);
        using var sinks = new SinkSet(_options.Sinks, checkpointer, _logger);
        using var stop = new StopRequest(_options.DrainTimeout, stopToken);
        var run = new RunContext(_options, checkpointer, sinks, stop, untilCaughtUp, _logger);
        try
        {
            await TaskGroup.RunAsync(
                async token =>
                {
                    // A sink that is wrongly configured should say so before a slot starts to hold WAL for it.
                    await Task.WhenAll(sinks.Workers.Select(worker => worker.Tried)).WaitAsync(OpenTimeout, token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                    await new Reconnector(run).RunAsync(token);
                    sinks.WarnOfUnacknowledged();
                },
                [checkpointer.RunAsync, .. sinks.Workers.Select(worker => new Func<CancellationToken, Task>(worker.RunAsync))],
                CancellationToken.None);
        }
        finally
        {
            checkpointer.Save();
        }
    }
}
