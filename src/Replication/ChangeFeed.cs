using System.Collections;
using System.Runtime.CompilerServices;
using System.Threading.Channels;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>A database's changes, for <c>await foreach</c>.</summary>
public static class ChangeFeed
{
    private static readonly TimeSpan DrainTimeout = TimeSpan.FromMilliseconds(500);

    /// <summary>
    /// Runs a pipeline for as long as the loop runs. The loop is a sink named <c>feed</c>, beside any that the options
    /// have. The first batch that was not acknowledged, and all that follow it, come again in the next run.
    /// </summary>
    /// <exception cref="CdcException">Something needs the operator.</exception>
    public static async IAsyncEnumerable<ReceivedChanges> ReadAsync(
        PipelineOptions options, ILogger? logger = null, [EnumeratorCancellation] CancellationToken cancellationToken = default)
    {
        var batches = Channel.CreateBounded<ReceivedChanges>(1);
        var feed = new SinkRegistration("feed", _ => new ValueTask<ISink>(new Handover(batches.Writer)));
        options = options.With(feed);

        // A loop that has ended acknowledges nothing more, so a long wait for it is pointless when it is the only sink.
        if (options.Sinks.Count == 1)
            options.DrainTimeout = DrainTimeout;

        using var stop = new CancellationTokenSource();
        var running = RunAsync(new Pipeline(options, logger));
        try
        {
            await foreach (var batch in batches.Reader.ReadAllAsync(cancellationToken))
                yield return batch;
        }
        finally
        {
            await stop.CancelAsync();
            await running;
        }

        async Task RunAsync(Pipeline pipeline)
        {
            try
            {
                await pipeline.RunAsync(stop.Token);
            }
            finally
            {
                batches.Writer.Complete();
            }
        }
    }

    /// <summary>The sink that passes copies of its batches to the loop.</summary>
    private sealed class Handover(ChannelWriter<ReceivedChanges> batches) : ISink
    {
        public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
        {
            var received = new ReceivedChanges(batch.Copy());
            await batches.WriteAsync(received, cancellationToken);
            return Acknowledgement.When(received.Acknowledged);
        }

        public ValueTask DisposeAsync() => default;
    }
}

/// <summary>Changes in commit order. They are copies, and may be kept.</summary>
public sealed class ReceivedChanges : IReadOnlyList<Change>
{
    private readonly Change[] _changes;
    private readonly TaskCompletionSource _acknowledged = new(TaskCreationOptions.RunContinuationsAsynchronously);

    internal ReceivedChanges(Change[] changes) => _changes = changes;

    /// <summary>How many changes there are.</summary>
    public int Count => _changes.Length;

    internal Task Acknowledged => _acknowledged.Task;

    /// <summary>The change at an index below <see cref="Count"/>.</summary>
    public Change this[int index] => _changes[index];

    /// <summary>
    /// Says that these changes are dealt with for good. It may be called later, and from any thread. Reading pauses while
    /// too many changes are unacknowledged.
    /// </summary>
    public void Acknowledge() => _acknowledged.TrySetResult();

    /// <inheritdoc/>
    public IEnumerator<Change> GetEnumerator() => _changes.AsEnumerable().GetEnumerator();

    IEnumerator IEnumerable.GetEnumerator() => GetEnumerator();
}
