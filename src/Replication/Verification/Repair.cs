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
            while (!await store.TryAcquireAsync(cancellationToken))
            {
                // A request becomes a job before it is deleted, so with them read in this order one of the two shows.
                if (!(await store.RequestsAsync()).Intersect(ours).Any() && (await store.LoadAsync(SavedBook.Name, StateJson.Default.SavedBook))?.Jobs.ContainsKey(sink) != true)
                    return;
                await Task.Delay(TimeSpan.FromMilliseconds(250), cancellationToken);
            }
        }

        await new Pipeline(options, logger).RunUntilCaughtUpAsync(cancellationToken);
    }
}
