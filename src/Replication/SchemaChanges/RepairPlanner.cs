using CdcService.Replication.Catalog;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>Turns a look at the catalog into work: the copies for new tables and sinks, and the repairs after DDL.</summary>
/// <param name="options">The pipeline's options, which list the sinks.</param>
/// <param name="state">Holds the tables as of the last look, and receives the planned copies.</param>
/// <param name="repairs">Does the repairs.</param>
/// <param name="evidence">Receives the findings that can only be judged by what the stream sends.</param>
/// <param name="source">The source.</param>
/// <param name="warnings">Receives a warning for each table that a sink does not take.</param>
internal sealed class RepairPlanner(
    PipelineOptions options, PipelineState state, Repairs repairs, EvidenceReview evidence, PreparedSource source, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private bool _isForSnapshot = source.NewSlot is not null;
    private bool _copiesArrivals = options.Source.CopiesAllRows || (options.Source.Snapshot == SnapshotMode.NewSlot && source.OwesSnapshot);

    /// <summary>Stores the tables in the backfill state and plans the work for them, all under that state's lock.</summary>
    /// <param name="tables">All published tables.</param>
    /// <param name="changes">How the tables that were read again differ from the last look.</param>
    /// <param name="look">The look after which they were read.</param>
    /// <param name="addedByPoll">The tables that this look has published.</param>
    /// <param name="at">A position after all that was read, which the stream will reach.</param>
    public void Plan(List<PublishedTable> tables, List<TableChanges> changes, CatalogLook look, HashSet<uint> addedByPoll, Lsn at) =>
        state.Backfills.Update(() => PlanLocked(tables, changes, look, addedByPoll, at));

    private void PlanLocked(List<PublishedTable> tables, List<TableChanges> changes, CatalogLook look, HashSet<uint> addedByPoll, Lsn at)
    {
        var preexisting = KeepPreexisting(look);
        var former = state.Backfills.Tables;
        state.Backfills.SetTables(tables);
        var arrivals = Follow(look, at);
        foreach (var table in changes)
        {
            // A sink that gets its first copy of the table needs no repair as well, unless the stream may have sent it
            // rows under the new name that are gone by now.
            var hasNewName = table.Before?.QuotedName() != table.After.QuotedName();
            var mayBeStale = hasNewName && table.Changes.Exists(change => change.Clears);
            var copied = mayBeStale ? [] : arrivals[table.After.Oid].Select(arrival => arrival.Sink);
            if (table.Before is not null)
                Repair(table, [.. options.SinksOf(table.After, state.Catalog).Except(copied)], at);
            else if (table.MayHaveHadRows && !preexisting.Contains(table.After.Oid))
                NoteLateStart(table.After, addedByPoll.Contains(table.After.Oid), at);
            evidence.Expect(table, at);
            if (options.Documents.Count > 0 && table.Before is not null && table.Changes.Count + table.Emptied.Count > 0)
                state.Backfills.Documents.StaleTables.Add(table.After.Oid);
        }

        var sinksByTable = arrivals
            .SelectMany(ofTable => ofTable)
            .GroupBy(arrival => (arrival.Table, arrival.IsStale), arrival => arrival.Sink);
        foreach (var same in sinksByTable)
        {
            var (table, isStale) = same.Key;
            var isCreated = source.Publications.IsOwned && !former.ContainsKey(table.Oid) && !preexisting.Contains(table.Oid);
            Welcome(table, former.GetValueOrDefault(table.Oid), isStale, isCreated, [.. same], _isForSnapshot ? default : at);
        }

        state.Backfills.Evidence.Keep(look.Tables.Relations.ContainsKey);
        _isForSnapshot = false;
        _copiesArrivals = _source.CopiesAllRows;
    }

    /// <summary>
    /// Updates and returns the tables that were there at the first start and still exist. They have to be listed, since
    /// OIDs wrap around and so do not show a table's age.
    /// </summary>
    private HashSet<uint> KeepPreexisting(CatalogLook look)
    {
        var relations = look.Tables.Relations;
        var backfills = state.Backfills;

        // Without a list, every table counts as old, except those from the FirstNewOid of a version 1 state on.
        var kept = backfills.Preexisting?.Where(relations.ContainsKey).ToArray()
            ?? [.. relations.Keys.Where(oid => !(oid >= backfills.FirstNewOid))];
        if (kept.Length != backfills.Preexisting?.Length)
        {
            backfills.Preexisting = kept;
            backfills.FirstNewOid = null;
        }

        return [.. kept];
    }

    /// <summary>Records which tables each sink takes, and returns those that are new to a sink, by the table's OID.</summary>
    private ILookup<uint, Arrival> Follow(CatalogLook look, Lsn at)
    {
        var arrivals = new List<Arrival>();
        var existing = new Lazy<Dictionary<string, uint>>(look.TablesByName);
        foreach (var sink in options.Sinks)
        {
            var taken = Admit(sink);
            var (arrived, left) = state.Backfills.Names.Follow(sink.Name, taken.Values);
            arrivals.AddRange(arrived.Select(arrival => new Arrival(sink, arrival.Table, arrival.IsStale)));
            state.Backfills.RemoveAll(backfill => backfill.Sink == sink.Name && !taken.ContainsKey(backfill.Sent.Table));
            foreach (var (name, oid) in left.Where(name => !state.Backfills.Names.GoneFrom(sink.Name).ContainsKey(name.Key)))
            {
                // A name is just forgotten if the sink has no rows of its table, and is removed if the table no longer has
                // it or has become a partition. A table that only left the configuration keeps its rows in the sinks.
                if (oid != 0 && !state.Backfills.Evidence.Written.ContainsKey(oid))
                    state.Backfills.Names.FollowedBy(sink.Name).Remove(name);
                else if (!existing.Value.TryGetValue(name, out var holder) || (oid != 0 && holder != oid) || IsPartitionNow(look, holder))
                    repairs.RemoveName(sink, name, at);
            }
        }

        return arrivals.ToLookup(arrival => arrival.Table.Oid);
    }

    private bool IsPartitionNow(CatalogLook look, uint table)
    {
        var root = look.Tables.RootOf(table);
        return root != table && state.Backfills.Tables.ContainsKey(root);
    }

    /// <summary>Returns the tables that a sink takes, and warns of each one that its list matches but that it does not take.</summary>
    private Dictionary<uint, PublishedTable> Admit(SinkRegistration sink)
    {
        var taken = new Dictionary<uint, PublishedTable>();
        var passedOver = new Dictionary<string, string>();
        foreach (var table in state.Backfills.Tables.Values.Where(table => sink.Filter?.Matches(table.Schema, table.Name) != false))
        {
            if (!sink.Lists(table, state.Catalog))
            {
                warnings.Once(
                    $"{table} does not go to the sink \"{sink.Name}\", which excludes it by an earlier name. "
                    + "To send it, list it by its name in the sink's tables.");
            }
            else if (sink.WhyPassedOver(table, state.Catalog) is { } why)
            {
                passedOver[table.QuotedName()] = why;
                RuleCheck.WarnOfPassingOver(sink, table, why, warnings);
            }
            else
            {
                taken[table.Oid] = table;
            }
        }

        state.Backfills.Names.SetPassedOver(sink.Name, passedOver);
        return taken;
    }

    private void Repair(TableChanges table, List<SinkRegistration> sinks, Lsn at)
    {
        var name = table.After.QuotedName();
        if (table.Before!.PublishesUpdates && !table.After.PublishesUpdates)
        {
            const string Advice = "its updates and deletes are no longer captured. Give it a replica identity again, as the log says.";
            state.Backfills.SetDue(name, Advice);
            repairs.ReportDue(name, Advice);
        }

        // One copy of the whole table repairs everything that does not need the operator, so only the gravest change is acted on.
        var whole = table.Changes.FindAll(change => change is { NeedsOperator: false, Partitions: null });
        if (whole.MaxBy(change => (change.MissedChanges, change.Clears)) is { } gravest)
        {
            if (gravest.Clears && repairs.IsAutomatic && table.After.PublishesUpdates)
                state.Backfills.SetDue(name, null);
            repairs.Repair(table.After, gravest, sinks, at);
        }

        // Emptying the table settles the other changes too. A plain copy settles only those that do not need the operator.
        var isCleared = repairs.IsAutomatic && whole.Exists(change => change.Clears);
        if (isCleared)
            return;
        var remaining = table.Changes
            .Except(whole)
            .Where(change => change.NeedsOperator || whole.Count == 0);
        foreach (var change in remaining)
            repairs.Repair(table.After, change, sinks, at);
    }

    private void NoteLateStart(PublishedTable table, bool isAddedByPoll, Lsn at)
    {
        // A publication of all tables captures each table from its creation, and so does the event trigger.
        if (table.Membership == 0 || (_source.DdlTrigger && !isAddedByPoll))
            return;
        var hint = _source.DdlTrigger || !source.Publications.IsOwned ? "" : " source.ddlTrigger captures a table from its creation.";
        var gap = $"The early history of {table} is missing: it was written before it was published, by {at}. "
            + $"Its rows are read as they are now.{hint}";
        repairs.NoteGap(table, [.. options.SinksOf(table, state.Catalog)], gap);
    }

    /// <summary>Plans a table's first copy for the sinks that it is new to, or reports that a backfill is due.</summary>
    private void Welcome(PublishedTable table, PublishedTable? before, bool isStale, bool isCreated, List<SinkRegistration> sinks, Lsn at)
    {
        var change = new SilentChange("the sinks have rows of an earlier table, or an earlier time, under its name", Clears: isStale);

        var isRenamed = before is not null && before.QuotedName() != table.QuotedName();
        var isOnlyReported = !repairs.IsAutomatic && at != default && (isRenamed || (isStale && isCreated));

        // A newly created table is copied even when snapshots are off: the rows that it got before the service could
        // publish it are changes since the start.
        if (!isOnlyReported && (_copiesArrivals || isCreated))
            repairs.Copy(table, sinks.FindAll(sink => isStale || !sink.Rules.Skips(Operation.Read, table: null)), change, at);
        else if (isStale)
            repairs.Repair(table, change, sinks, at);
        else if (isRenamed)
            repairs.Repair(table, new SilentChange("it was renamed"), sinks, at);
    }

    /// <summary>A table that is new to a sink under its name. It is stale if the sink already has rows under that name.</summary>
    private sealed record Arrival(SinkRegistration Sink, PublishedTable Table, bool IsStale);
}
