using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.SchemaChanges;

/// <summary>
/// The one rule for a sink that DDL has left wrong: it is put right, or a backfill is reported as due. An index is sent the
/// rows and then compared, so that it is never empty. The caller holds the backfill state's lock.
/// </summary>
internal sealed class Repairs(SourceOptions source, PipelineState state, ILogger logger)
{
    // For each sink and quoted name: the changes that committed before these positions are covered by a repair.
    private readonly Dictionary<(string Sink, string Name), (Lsn Copied, Lsn Cleared)> _covered = [];

    public bool IsAutomatic => source is { Snapshot: SnapshotMode.Initial, AutoBackfill: true };

    public bool Covers(string sink, string name, Lsn lsn, bool clears) =>
        _covered.TryGetValue((sink, name), out var covered) && lsn < (clears ? covered.Cleared : covered.Copied);

    /// <summary>Forgets the repairs that a sink has passed.</summary>
    public void Prune(IReadOnlyDictionary<string, Lsn> acknowledged)
    {
        foreach (var key in _covered.Where(entry => entry.Value.Copied <= acknowledged[entry.Key.Sink]).Select(entry => entry.Key).ToList())
            _covered.Remove(key);
    }

    /// <summary>Puts some sinks right, or says that they need it.</summary>
    /// <param name="table">The table now.</param>
    /// <param name="change">What they have wrong.</param>
    /// <param name="sinks">The sinks.</param>
    /// <param name="at">A position that the stream will reach, past the DDL.</param>
    public void Repair(PublishedTable table, SilentChange change, List<SinkRegistration> sinks, Lsn at)
    {
        if (sinks.Count == 0)
            return;
        if (change.MissedChanges)
            NoteGap(table, sinks, $"Changes of {table} before {at} are missing: {change.Cause}.");

        // Without a key, one partition cannot be copied alone, and a table of logs may get a new one every day.
        if (IsAutomatic && !change.NeedsOperator && (change.Partitions is null || table.HasKey()))
        {
            logger.Resyncing(table.ToString(), change.Cause);
            Copy(table, sinks, change, at);
            return;
        }

        var advice = $"{change.Cause}. Run: cdc backfill {(change.Clears ? "--truncate " : "")}'{table.QuotedName()}'";
        state.Backfills.SetDue(table.QuotedName(), advice);
        ReportDue(table.QuotedName(), advice);
        Cover(sinks, table.QuotedName(), change, at);
    }

    /// <summary>Sends the rows, and removes the stale ones if the change says so.</summary>
    /// <param name="table">The table now.</param>
    /// <param name="sinks">The sinks.</param>
    /// <param name="change">Why.</param>
    /// <param name="at">A position that the stream will reach. Zero for a new slot's snapshot, which empties every sink and covers nothing.</param>
    public void Copy(PublishedTable table, List<SinkRegistration> sinks, SilentChange change, Lsn at)
    {
        var indexes = sinks.FindAll(sink => change.Clears && at != default && CanBeCompared(sink, table));
        if (indexes.Count < sinks.Count)
            state.Backfills.Add(sinks.Except(indexes).Select(sink => sink.Name), table.Oid, change.Clears, partitions: change.Partitions);
        if (indexes.Count > 0)
            state.Backfills.Add(indexes.Select(sink => sink.Name), table.Oid, clears: false);
        foreach (var index in indexes)
            state.Backfills.SetResync(index.Name, new ResyncJob($"{table} may have stale rows, since {change.Cause}.", Tables: [table.Oid], After: at));
        Cover(sinks, table.QuotedName(), change, at);
    }

    /// <summary>Deals with a sink's rows under a name that no table has any more.</summary>
    public void RemoveName(SinkRegistration sink, string name, Lsn at)
    {
        // A sink that cannot be read back may be an archive or a trigger for other work, so it is not emptied unasked.
        var remedy = sink.Rules.KeepsRemovedRows(TableName.Parse(name)) || source.IsTemporary ? GoneRemedy.Keep
            : IsAutomatic && (sink.Reader is not null || sink.RequiresKey) ? GoneRemedy.Clear
            : GoneRemedy.Due;
        state.Backfills.Names.FollowedBy(sink.Name)[name] = 0;
        state.Backfills.Names.GoneFrom(sink.Name)[name] = new GoneName(remedy);
        state.Backfills.SetDue(name, null);
        _covered[(sink.Name, name)] = (at, at);
        if (remedy == GoneRemedy.Clear)
            logger.ClearingGoneName(name, sink.Name);
        else if (remedy == GoneRemedy.Due)
            ReportDue(name, GoneName.AdviceFor(name));
        else if (!source.IsTemporary)
            logger.Notice($"No table is named {name} any more. The sink \"{sink.Name}\" keeps its rows, since it skips truncates, reads or deletes.");
    }

    /// <summary>Says in the log, and to each sink that keeps history, that some of a table's changes were never captured.</summary>
    public void NoteGap(PublishedTable table, List<SinkRegistration> sinks, string gap)
    {
        logger.Notice(gap);
        foreach (var sink in sinks.Where(sink => sink.KeepsHistory))
            state.Backfills.Names.HistoryGapsOf(sink.Name)[table.QuotedName()] = gap;
    }

    public void ReportDue(string table, string advice) => logger.Notice($"A backfill of {table} is due, since its rows changed without events: {advice}");

    /// <summary>Behind a row filter, a comparison removes no row, since it may be another pipeline's.</summary>
    private bool CanBeCompared(SinkRegistration sink, PublishedTable table) =>
        sink is { RequiresKey: true, Reader: not null } && table.RowFilter is null && sink.Rules.WhyNotAMirror(state.Catalog.Describe(table)) is null;

    private void Cover(List<SinkRegistration> sinks, string name, SilentChange change, Lsn at)
    {
        foreach (var sink in sinks.Where(_ => change.Partitions is null && !change.NeedsOperator && at != default))
            _covered[(sink.Name, name)] = (at, change.Clears ? at : _covered.GetValueOrDefault((sink.Name, name)).Cleared);
    }
}
