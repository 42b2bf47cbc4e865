using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Delivery;
using CdcService.Replication.Requests;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>
/// Polls the catalog. It keeps the service's publications in step with the tables, and has the copies planned that new
/// tables, new sinks, DDL and requests call for.
/// </summary>
internal sealed class TableTracker(
    SourceDatabase database, SourceOptions source, PipelineState state, Checkpointer checkpointer, TableRefresher tables,
    EvidenceReview review, BackfillRequests requests, RecentCommits sent, OpenWriters writers)
{
    private static readonly TimeSpan RequestInterval = TimeSpan.FromSeconds(1);

    private readonly SemaphoreSlim _looking = new(1);
    private readonly CatalogWatch _watch = new(database, tables.Publications.Oids);
    private readonly DroppedObjects _dropped = new(database, state.Catalog);
    private bool _isInStep;

    /// <summary>Whether the run ends once it has caught up. The tracker then looks more often, so that the run ends sooner.</summary>
    public bool UntilCaughtUp { get; init; }

    /// <summary>Is called when a look has read tables again.</summary>
    public required Action Refreshed { get; init; }

    /// <summary>
    /// False while a table that should be published is not, after a look has failed, and while the stream has shown
    /// something that no look has reviewed.
    /// </summary>
    public bool IsCurrent => _isInStep && !review.IsPending;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var pollInterval = source.PollInterval;
        var tick = UntilCaughtUp ? RequestInterval / 5 : RequestInterval;
        tick = pollInterval < tick ? pollInterval : tick;
        for (var sinceLook = tick; ; sinceLook += tick)
        {
            await Task.Delay(tick, cancellationToken);
            var isLookDue = sinceLook >= pollInterval || (!IsCurrent && UntilCaughtUp);
            if (!isLookDue && await requests.ListAsync() is [])
                continue;
            sinceLook = TimeSpan.Zero;
            await LookAsync(cancellationToken);
        }
    }

    public async Task LookAsync(CancellationToken cancellationToken)
    {
        await _looking.WaitAsync(cancellationToken);
        try
        {
            var waiting = await requests.ListAsync();
            var evidence = review.Collect();
            var look = await _watch.LookAsync(cancellationToken);
            var scope = look.Changed(state.Backfills.Tables.Values, tables.Unsettled);
            var isInStep = true;
            if (scope is not [])
            {
                isInStep = await tables.RefreshAsync(look, scope, cancellationToken);
                Refreshed();
                await _dropped.FindAsync(cancellationToken);
            }

            if (!evidence.IsEmpty)
                review.Review(evidence, look, await database.MarkAsync(cancellationToken));
            review.Prune(evidence);
            state.Backfills.Locked(() => state.Backfills.Horizon = look.Horizon);
            _watch.Accept(look);

            // The result is not needed: the call also forgets the commits that the look sees.
            sent.OldestUnseenBy(look.Visibility);
            writers.Forget(look.Visibility);
            _dropped.ForgetUpTo(checkpointer.Confirmable);
            database.Waits.Set(_watch, null);
            foreach (var request in waiting)
                await requests.AcceptAsync(request, isInStep);
            _isInStep = isInStep;
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e) || ErrorPolicy.IsRaceWithDdl(e))
        {
            // A passing failure, such as a server with no connection to spare, is no reason to end a stream that works.
            _isInStep = false;
            var cause = ErrorPolicy.Describe(e).TrimEnd('.');
            database.Waits.Set(_watch, $"New and altered tables are not followed, since each look at the catalog fails: {cause}.");
        }
        finally
        {
            _looking.Release();
        }
    }
}
