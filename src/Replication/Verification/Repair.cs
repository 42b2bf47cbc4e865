using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>Has the running service mend a sink and waits for it, or runs the pipeline itself when none is running.</summary>
internal static class Repair
{
    public static async Task RunAsync(PipelineOptions options, string sink, List<Damage> damages, ILogger logger, CancellationToken cancellationToken)
    {
        await using (var store = StateStore.For(options))
        {
            await Mending.RequestAsync(store, sink, damages);
            var ours = await store.RequestsAsync();
            var notices = new Notices(logger);
            while (!await store.TryAcquireAsync(cancellationToken))
            {
                var note = (await store.LoadAsync(SavedState.Name, StateJson.Default.SavedState))?.Sinks?.GetValueOrDefault(sink);
                if (note?.State == SinkState.Stopped)
                    throw new CdcException(CdcErrorKind.Failure, $"The repair stays due, since the sink \"{sink}\" has stopped. {note.LastError?.Message}");
                if (note?.State is SinkState.Retrying or SinkState.Stalled)
                    notices.Once($"The repair waits for the sink \"{sink}\". {note.LastError?.Message}");

                // A request becomes a job before it is deleted, so with them read in this order one of the two shows.
                if (!(await store.RequestsAsync()).Intersect(ours).Any() && (await store.LoadAsync(SavedBook.Name, StateJson.Default.SavedBook))?.Jobs.ContainsKey(sink) != true)
                    return;
                await Task.Delay(TimeSpan.FromMilliseconds(250), cancellationToken);
            }
        }

        await new Pipeline(options, logger).RunUntilCaughtUpAsync(cancellationToken);
    }
}
