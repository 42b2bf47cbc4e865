namespace CdcService.Replication;

/// <summary>Looks at the catalog now and then: keeps the service's publications in step, and plans the copies that new tables, new sinks, DDL and requests call for.</summary>
internal sealed class TableTracker(SourceDatabase database, RunContext run, PublicationSet publications, RequestDesk requestDesk, SlotOwner owner)
{
    private static readonly TimeSpan RequestInterval = TimeSpan.FromSeconds(1);

    private readonly SourceOptions _source = run.Options.Source;
    private readonly SemaphoreSlim _looking = new(1);
    private Lsn? _lookedAt;

    /// <summary>False while a table that should be published is not, or a look has failed.</summary>
    public bool IsCurrent
    {
        get => field && !Book.NeedsPlan;
        private set;
    }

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
                await owner.MarkAsync(run.Checkpointer.State!.Source.SystemId, run.Checkpointer.State.Source.Epoch, cancellationToken);
                foreach (var request in requests)
                    await requestDesk.AcceptAsync(request, isInStep);
                (_lookedAt, IsCurrent) = (now, isInStep);
            }
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e) || ErrorPolicy.IsRaceWithDdl(e))
        {
            // A server with no connection to spare is no reason to end a stream that works.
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
        await run.Checkpointer.Catalog.LoadAsync(database, tables, cancellationToken);
        if (_lookedAt is null)
        {
            foreach (var (table, cause) in Book.ToSaved().Due)
                ReportDue(table, cause);
        }
        else if (!Book.NeedsPlan && tables.Count == Book.Tables.Count && tables.TrueForAll(table => table.IsSameAs(Book.Tables.GetValueOrDefault(table.Oid))))
        {
            return;
        }

        foreach (var sink in run.Options.Sinks)
        {
            foreach (var table in tables.Where(table => sink.Filter?.Matches(table.Schema, table.Name) == true && !sink.Takes(table, run.Checkpointer.Catalog)))
                run.Notices.Once($"{table} does not go to the sink \"{sink.Name}\", which excludes it by an earlier name. To send it, list it by its name in the sink's tables.");
        }

        Book.FirstNewOid ??= (await database.QueryAsync("select (max(oid)::int8 + 1)::oid from pg_class", [], row => row.GetOid(0), cancellationToken))[0];
        var changes = tables.Where(table => Book.Tables.ContainsKey(table.Oid)).SelectMany(table => SilentChange.Between(Book.Tables[table.Oid], table), (table, change) => (table, change)).ToList();
        var filled = await new ChunkCopier(database).MeasureAsync(changes.SelectMany(found => found.change.Partitions ?? []), cancellationToken);
        Book.Update(() =>
        {
            foreach (var (table, change) in changes.Where(found => found.change.Partitions?.Intersect(filled.Select(segment => segment.Leaf)).Any() != false))
                Resync(table, change);

            Book.NeedsPlan = false;
            var former = Book.Tables;
            Book.SetTables(tables);
            var newcomers = run.Options.Sinks.SelectMany(
                sink => Book.Follow(sink.Name, tables.Where(table => sink.Takes(table, run.Checkpointer.Catalog))),
                (sink, newcomer) => (Sink: sink.Name, newcomer.Table, newcomer.IsStale)).ToList();
            foreach (var same in newcomers.GroupBy(newcomer => (newcomer.Table, newcomer.IsStale), newcomer => newcomer.Sink))
                Welcome(same.Key.Table, same.Key.IsStale, same.Where(name => same.Key.IsStale || TakesReads(name)), isNewTable: !former.ContainsKey(same.Key.Table.Oid));
        });
    }

    private bool TakesReads(string name) => !run.Options.Sinks.First(sink => sink.Name == name).Rules.Skips(Operation.Read, table: null);

    private void Welcome(PublishedTable table, bool isStale, IEnumerable<string> sinks, bool isNewTable)
    {
        // Even without snapshots: the rows that a new table got before the service could publish it are changes since the start.
        if (_source.Snapshot == SnapshotMode.Initial || (isNewTable && publications.IsOwned && table.Oid >= Book.FirstNewOid))
            Book.Add(sinks, table.Oid, clears: isStale);
        else if (isStale)
            Resync(table, new SilentChange("the sinks have rows of an earlier table, or an earlier time, under its name", Clears: true));
    }

    private void Resync(PublishedTable table, SilentChange change)
    {
        // Without a key, one partition cannot be copied alone, and a table of logs may get a new one every day.
        if (change.NeedsOperator || (change.Partitions is not null && !table.HasKey()) || _source.Snapshot == SnapshotMode.Never || !_source.AutoBackfill)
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
