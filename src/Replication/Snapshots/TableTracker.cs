namespace CdcService.Replication;

/// <summary>Looks at the catalog now and then: keeps the service's publications in step, and plans the copies that new tables, new sinks, DDL and requests call for.</summary>
internal sealed class TableTracker(SourceDatabase database, RunContext run, PublicationSet publications, RequestDesk requestDesk)
{
    private static readonly TimeSpan RequestInterval = TimeSpan.FromSeconds(1);

    private readonly SourceOptions _source = run.Options.Source;
    private readonly SemaphoreSlim _looking = new(1);
    private Lsn? _lookedAt;

    /// <summary>False while a table that should be published is not, or a look has failed.</summary>
    public bool IsCurrent { get; private set; }

    private BackfillBook Book => run.Checkpointer.Book;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var tick = _source.PollInterval < RequestInterval ? _source.PollInterval : RequestInterval;
        for (var sinceLook = tick; ; sinceLook += tick)
        {
            await Task.Delay(tick, cancellationToken);
            if (sinceLook < _source.PollInterval && (IsCurrent || !run.UntilCaughtUp) && await requestDesk.ListAsync() is [])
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
            var requests = await requestDesk.ListAsync();

            // No DDL without a transaction, so an idle server is not asked for more than this.
            var now = (await database.QueryAsync(database.Server.IsStandby ? $"select {SourceDatabase.WalEndSql}" : "select pg_current_wal_insert_lsn()", [], row => row.GetLsn(0), cancellationToken))[0];
            if (now != _lookedAt || !IsCurrent || requests.Count > 0)
            {
                var isInStep = await run.Publications.ReconcileAsync(database, publications, cancellationToken);
                await PlanAsync(await PublishedTable.ListAsync(database, publications, cancellationToken), cancellationToken);
                foreach (var request in isInStep ? requests : [])
                    await requestDesk.AcceptAsync(request);
                (_lookedAt, IsCurrent) = (now, isInStep);
            }
        }
        catch (Exception e) when (ErrorPolicy.IsLockConflict(e) || ErrorPolicy.IsRaceWithDdl(e))
        {
            IsCurrent = false;
        }
        finally
        {
            _looking.Release();
        }
    }

    private async Task PlanAsync(List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        // What is learnt here is still known when a backlog outlives a table or its types.
        var catalog = run.Checkpointer.Catalog;
        await catalog.LoadAsync(database, [.. tables.Select(table => table.Oid)], cancellationToken);
        await catalog.Types.LoadAsync(database, tables.SelectMany(table => table.Columns, (_, column) => column.Type).Distinct(), cancellationToken);
        if (_lookedAt is null)
        {
            foreach (var (table, cause) in Book.ToSaved().Due)
                ReportDue(table, cause);
        }
        else if (tables.Count == Book.Tables.Count && tables.TrueForAll(table => table.IsSameAs(Book.Tables.GetValueOrDefault(table.Oid))))
        {
            return;
        }

        Book.Update(() =>
        {
            foreach (var table in tables.Where(table => Book.Tables.ContainsKey(table.Oid)))
            {
                foreach (var change in SilentChange.Between(Book.Tables[table.Oid], table))
                    Resync(table, change);
            }

            Book.SetTables(tables);
            var newcomers = run.Options.Sinks.SelectMany(
                sink => Book.Follow(sink.Name, tables.Where(table => sink.Takes(table.Schema, table.Name))),
                (sink, newcomer) => (Sink: sink.Name, newcomer.Table.Oid, newcomer.IsStale)).ToList();
            foreach (var same in newcomers.Where(_ => _source.Snapshot == SnapshotMode.Initial).GroupBy(newcomer => (newcomer.Oid, newcomer.IsStale), newcomer => newcomer.Sink))
                Book.Add(same, same.Key.Oid, clears: same.Key.IsStale);
        });
    }

    private void Resync(PublishedTable table, SilentChange change)
    {
        if (change.NeedsOperator || _source.Snapshot == SnapshotMode.Never || !_source.AutoBackfill)
        {
            var advice = $"{change.Cause}. Run: cdc backfill {(change.Clears ? "--truncate " : "")}'{table.QuotedName()}'";
            Book.SetDue(table, advice);
            ReportDue(table.QuotedName(), advice);
            return;
        }

        run.Logger.Resyncing(table.ToString(), change.Cause);
        Book.Add(run.SinksOf(table), table.Oid, change.Clears, partitions: change.Partitions);
    }

    private void ReportDue(string table, string advice) => run.Logger.Notice($"A backfill of {table} is due, since its rows changed without events: {advice}");
}
