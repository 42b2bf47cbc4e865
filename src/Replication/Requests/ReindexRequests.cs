using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Requests;

/// <summary>Carries out a command's request to start or to cancel a reindex.</summary>
internal static class ReindexRequests
{
    public static void Accept(PipelineOptions options, PipelineState state, BackfillRequest request, ILogger logger)
    {
        var jobs = state.Backfills.Reindexes;
        var name = request.Sink!;
        var job = jobs.Of(name);
        if (request.Reindex == ReindexOrder.Cancel)
        {
            if (job is { Stage: < ReindexStage.Swapped })
                Cancel(options, state, name, logger);
            return;
        }

        // Asking again goes on with the reindex that is under way.
        if (job is { Stage: < ReindexStage.Swapped })
        {
            jobs.SetProblem(name, job.Id, problem: null);
            return;
        }

        var sink = options.Sinks.FirstOrDefault(sink => sink.Name == name);
        var refusal = sink is null
            ? $"The reindex of \"{name}\" is dropped: the configuration that the service runs on has no such sink."
            : Reindexing.Start(state, sink, "It was asked for.");
        if (refusal is null)
            return;

        // The waiting command must not take an earlier job that is done for its own.
        jobs.Remove(name);
        logger.Problem(refusal);
    }

    /// <summary>
    /// Drops the job, and has the live index compared, since it may have been spared changes that only the new one could
    /// take. The copy goes on, because it may have replaced one that the live index needs.
    /// </summary>
    private static void Cancel(PipelineOptions options, PipelineState state, string sink, ILogger logger)
    {
        var isReadable = options.Sinks.Any(known => known.Name == sink && known.Reader is not null);
        state.Backfills.Update(() =>
        {
            state.Backfills.Reindexes.Remove(sink);
            if (isReadable)
                state.Backfills.SetResync(sink, new ResyncJob("Its reindex was cancelled."));
        });
        logger.Reindex(sink, "it is cancelled, and the new index is removed");
    }
}
