namespace CdcService.Replication;

/// <summary>Looks at the catalog now and then: keeps the service's publications in step, and has the copies planned that new tables, new sinks, DDL and requests call for.</summary>
internal sealed class TableTracker
{
    private static readonly TimeSpan RequestInterval = TimeSpan.FromSeconds(1);

    private readonly SourceDatabase _database;
    private readonly RunContext _run;
    private readonly PreparedSource _prepared;
    private readonly BackfillRequests _requests;
    private readonly SlotOwner _owner;
    private readonly SemaphoreSlim _looking = new(1);
    private readonly CatalogWatch _watch;
    private readonly DroppedObjects _dropped;
    private readonly Repairs _repairs;
    private readonly EvidenceReview _review;
    private readonly RepairPlanner _planner;

    // These outlast a look that fails halfway.
    private readonly HashSet<uint> _added = [];
    private HashSet<uint> _unsettled = [];
    private bool _hasLooked;
    private bool _isInStep;

    public TableTracker(SourceDatabase database, RunContext run, PreparedSource prepared, BackfillRequests requests, SlotOwner owner)
    {
        _database = database;
        _run = run;
        _prepared = prepared;
        _requests = requests;
        _owner = owner;
        _watch = new CatalogWatch(database, prepared.Publications.Oids);
        _dropped = new DroppedObjects(database, run.Checkpointer.Catalog);
        _repairs = new Repairs(run);
        _review = new EvidenceReview(run, _repairs);
        _planner = new RepairPlanner(run, _repairs, _review, prepared);
    }

    /// <summary>False while a table that should be published is not, a look has failed, or the stream has shown something that no look has reviewed.</summary>
    public bool IsCurrent => _isInStep && !_review.IsPending;

    private BackfillState Backfills => _run.Checkpointer.Backfills;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var pollInterval = _run.Options.Source.PollInterval;
        var tick = _run.UntilCaughtUp ? RequestInterval / 5 : RequestInterval;
        tick = pollInterval < tick ? pollInterval : tick;
        for (var sinceLook = tick; ; sinceLook += tick)
        {
            await Task.Delay(tick, cancellationToken);
            if (sinceLook < pollInterval && (IsCurrent || !_run.UntilCaughtUp) && await _requests.ListAsync() is [])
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
            var requests = await _requests.ListAsync();
            var evidence = _review.Collect();
            var look = await _watch.LookAsync(cancellationToken);
            var scope = look.Changed(Backfills.Tables.Values, _unsettled);
            var isInStep = scope is [] || await ReadAsync(look, scope, cancellationToken);
            if (!evidence.IsEmpty)
                _review.Review(evidence, look, await _database.MarkAsync(cancellationToken));
            _review.Prune(evidence);
            Backfills.Locked(() => Backfills.Horizon = look.Horizon);
            _watch.Accept(look);
            _run.Sent.OldestUnseenBy(look.Visibility);
            _run.Writers.Forget(look.Visibility);
            _dropped.ForgetUpTo(_run.Checkpointer.Confirmable);
            _database.Waits.Set(_watch, null);
            foreach (var request in requests)
                await _requests.AcceptAsync(request, isInStep);
            _isInStep = isInStep;
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e) || ErrorPolicy.IsRaceWithDdl(e))
        {
            // A server with no connection to spare is no reason to end a stream that works.
            _isInStep = false;
            _database.Waits.Set(_watch, $"New and altered tables are not followed, since each look at the catalog fails: {ErrorPolicy.Describe(e).TrimEnd('.')}.");
        }
        finally
        {
            _looking.Release();
        }
    }

    /// <summary>Reads the tables in a scope again, and plans for what has changed. False if one could not be published as it should be.</summary>
    private async Task<bool> ReadAsync(CatalogLook look, uint[]? scope, CancellationToken cancellationToken)
    {
        var reconciled = await _run.Publications.ReconcileAsync(_database, _prepared.Publications, scope, cancellationToken);
        _added.UnionWith(reconciled.Added);
        var read = await PublishedTableReader.ListAsync(_database, _prepared.Publications, scope, cancellationToken);

        // What is learnt here is still known when a backlog outlives a table or its types.
        await _run.Checkpointer.Catalog.LoadAsync(_database, read, cancellationToken);
        read.ForEach(table => PublicationWarnings.OfTable(table, _run.Warnings));
        if (!_hasLooked)
        {
            foreach (var (table, advice) in Backfills.ToSaved().AllDue())
                _repairs.ReportDue(table, advice);
            _hasLooked = true;
        }

        // A table that was read may have taken its name from another since the look.
        List<PublishedTable> unread = scope is null ? [] : [.. Backfills.Tables.Values.ExceptBy(scope.Concat(read.Select(table => table.Oid)), table => table.Oid)];
        if (unread.IntersectBy(read.Select(table => (table.Schema, table.Name)), table => (table.Schema, table.Name)).Any())
            return await ReadAsync(look, scope: null, cancellationToken);
        var changes = await TableChanges.FindAsync(_database, Backfills, read, _run.Options.Source.DdlTrigger, cancellationToken);
        _planner.Plan([.. unread, .. read], changes, look, _added, await _database.MarkAsync(cancellationToken));
        _added.Clear();
        await _dropped.FindAsync(cancellationToken);
        var postponed = reconciled.Postponed.Select(oid => look.Tables.Relations.GetValueOrDefault(oid)?.Name.Quoted()).FirstOrDefault();
        _database.Waits.Set(_added, postponed is null ? null : $"Publishing {postponed} waits, most likely for another session's lock on it. The log has the cause.", isLogged: false);
        _unsettled = [.. reconciled.Postponed, .. reconciled.Refused];
        await _owner.MarkAsync(_prepared.Identity.SystemId, _prepared.Identity.Epoch, cancellationToken);
        return reconciled.Postponed.Count == 0;
    }
}
