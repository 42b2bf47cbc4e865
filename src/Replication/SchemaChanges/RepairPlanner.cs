using CdcService.Replication.Catalog;
using CdcService.Replication.Delivery;
using CdcService.Replication.Monitoring;
using CdcService.Replication.SinkContract;
using CdcService.Replication.State;

namespace CdcService.Replication.SchemaChanges;

/// <summary>Turns a look at the catalog into work: the copies for new tables and sinks, and the repairs after DDL.</summary>
/// <param name="options">Has the sinks.</param>
/// <param name="state">Has the tables as of the last look, and gets the planned copies.</param>
/// <param name="repairs">Does the repairs.</param>
/// <param name="evidence">Is told of what only the stream can settle.</param>
/// <param name="source">The source.</param>
/// <param name="warnings">Is told of each table that a sink does not take.</param>
internal sealed class RepairPlanner(
    PipelineOptions options, PipelineState state, Repairs repairs, EvidenceReview evidence, PreparedSource source, WarningLog warnings)
{
    private readonly SourceOptions _source = options.Source;
    private bool _isForSnapshot = source.NewSlot is not null;

    /// <param name="tables">All published tables.</param>
    /// <param name="changes">How those that were read again differ.</param>
    /// <param name="look">The look that they were read after.</param>
    /// <param name="addedByPoll">The tables that this look has published.</param>
    /// <param name="at">A position that the stream will reach, past all that was read.</param>
    public void Plan(List<PublishedTable> tables, List<TableChanges> changes, CatalogLook look, HashSet<uint> addedByPoll, Lsn at) => state.Backfills.Update(() =>
    {
        var preexisting = KeepPreexisting(look);
        var former = state.Backfills.Tables;
        state.Backfills.SetTables(tables);
        var arrivals = Follow(look, at);
        foreach (var table in changes)
        {
            // A table's first copy does for a sink, unless the stream may have sent rows under the new name that are gone by now.
            var mayBeStale = table.Before?.QuotedName() != table.After.QuotedName() && table.Changes.Exists(change => change.Clears);
            var copied = arrivals[table.After.Oid].Where(_ => !mayBeStale).Select(arrival => arrival.Sink);
            if (table.Before is not null)
                Repair(table, [.. options.SinksOf(table.After, state.Catalog).Except(copied)], at);
            else if (table.MayHaveHadRows && !preexisting.Contains(table.After.Oid))
                NoteLateStart(table.After, addedByPoll.Contains(table.After.Oid), at);
            evidence.Expect(table, at);
        }

        foreach (var same in arrivals.SelectMany(arrival => arrival).GroupBy(arrival => (arrival.Table, arrival.IsStale), arrival => arrival.Sink))
        {
            var (table, isStale) = same.Key;
            var isCreated = source.Publications.IsOwned && !former.ContainsKey(table.Oid) && !preexisting.Contains(table.Oid);
            Welcome(table, former.GetValueOrDefault(table.Oid), isStale, isCreated, [.. same], _isForSnapshot ? default : at);
        }

        state.Backfills.Evidence.Keep(look.Tables.Relations.ContainsKey);
        _isForSnapshot = false;
    });

    /// <summary>OIDs wrap around, so a table is known to be old only by a list of those that were there.</summary>
    private HashSet<uint> KeepPreexisting(CatalogLook look)
    {
        var relations = look.Tables.Relations;
        var kept = state.Backfills.Preexisting?.Where(relations.ContainsKey).ToArray() ?? [.. relations.Keys.Where(oid => !(oid >= state.Backfills.FirstNewOid))];
        if (kept.Length != state.Backfills.Preexisting?.Length)
            (state.Backfills.Preexisting, state.Backfills.FirstNewOid) = (kept, null);
        return [.. kept];
    }

    /// <summary>Sets which tables each sink takes, and returns those that are new to one, by their OIDs.</summary>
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
                // A table that only left the configuration keeps its rows in the sinks.
                if (oid != 0 && !state.Backfills.Evidence.Written.ContainsKey(oid))
                    state.Backfills.Names.FollowedBy(sink.Name).Remove(name);
                else if (!existing.Value.TryGetValue(name, out var holder) || (oid != 0 && holder != oid) || IsPartitionNow(look, holder))
                    repairs.RemoveName(sink, name, at);
            }
        }

        return arrivals.ToLookup(arrival => arrival.Table.Oid);
    }

    private bool IsPartitionNow(CatalogLook look, uint table) => look.Tables.RootOf(table) is var root && root != table && state.Backfills.Tables.ContainsKey(root);

    /// <summary>Returns the tables that a sink takes, and says why it does not take others that its list has.</summary>
    private Dictionary<uint, PublishedTable> Admit(SinkRegistration sink)
    {
        var (taken, passedOver) = (new Dictionary<uint, PublishedTable>(), new Dictionary<string, string>());
        foreach (var table in state.Backfills.Tables.Values.Where(table => sink.Filter?.Matches(table.Schema, table.Name) != false))
        {
            if (!sink.Lists(table, state.Catalog))
            {
                warnings.Once($"{table} does not go to the sink \"{sink.Name}\", which excludes it by an earlier name. To send it, list it by its name in the sink's tables.");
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

        // One copy of the whole table does for all that can be put right without the operator.
        var whole = table.Changes.FindAll(change => change is { NeedsOperator: false, Partitions: null });
        if (whole.MaxBy(change => (change.MissedChanges, change.Clears)) is { } gravest)
        {
            if (gravest.Clears && repairs.IsAutomatic && table.After.PublishesUpdates)
                state.Backfills.SetDue(name, null);
            repairs.Repair(table.After, gravest, sinks, at);
        }

        var isCleared = repairs.IsAutomatic && whole.Exists(change => change.Clears);
        foreach (var change in table.Changes.Except(whole).Where(change => !isCleared && (change.NeedsOperator || whole.Count == 0)))
            repairs.Repair(table.After, change, sinks, at);
    }

    private void NoteLateStart(PublishedTable table, bool isAddedByPoll, Lsn at)
    {
        // A publication of all tables has each from its creation, and so does the event trigger.
        if (table.Membership == 0 || (_source.DdlTrigger && !isAddedByPoll))
            return;
        var hint = _source.DdlTrigger || !source.Publications.IsOwned ? "" : " source.ddlTrigger captures a table from its creation.";
        repairs.NoteGap(table, [.. options.SinksOf(table, state.Catalog)], $"The early history of {table} is missing: it was written before it was published, by {at}. Its rows are read as they are now.{hint}");
    }

    private void Welcome(PublishedTable table, PublishedTable? before, bool isStale, bool isCreated, List<SinkRegistration> sinks, Lsn at)
    {
        var change = new SilentChange("the sinks have rows of an earlier table, or an earlier time, under its name", Clears: isStale);

        var isRenamed = before is not null && before.QuotedName() != table.QuotedName();
        var isOnlyReported = !repairs.IsAutomatic && at != default && (isRenamed || (isStale && isCreated));

        // Even without snapshots: the rows that a new table got before the service could publish it are changes since the start.
        if (!isOnlyReported && (_source.Snapshot == SnapshotMode.Initial || isCreated))
            repairs.Copy(table, sinks.FindAll(sink => isStale || !sink.Rules.Skips(Operation.Read, table: null)), change, at);
        else if (isStale)
            repairs.Repair(table, change, sinks, at);
        else if (isRenamed)
            repairs.Repair(table, new SilentChange("it was renamed"), sinks, at);
    }

    private sealed record Arrival(SinkRegistration Sink, PublishedTable Table, bool IsStale);
}
