using CdcService.Replication.Catalog;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.SchemaChanges;

/// <summary>
/// Decides what happens to a sink that DDL has left wrong: either it is repaired, or a backfill is reported as due.
/// A search index is sent the rows and then compared with the source, so that it is never empty.
/// The caller holds the backfill state's lock.
/// </summary>
internal sealed class Repairs(SourceOptions source, PipelineState state, ILogger logger)
{
    // For each sink and quoted name: the changes that committed before these positions are covered by a repair.
    private readonly Dictionary<(string Sink, string Name), (Lsn Copied, Lsn Cleared)> _covered = [];

    public bool IsAutomatic => source is { CopiesAllRows: true, AutoBackfill: true };

    /// <summary>Whether a repair already covers a change that committed at <paramref name="lsn"/>.</summary>
    public bool Covers(string sink, string name, Lsn lsn, bool clears) =>
        _covered.TryGetValue((sink, name), out var covered) && lsn < (clears ? covered.Cleared : covered.Copied);

    /// <summary>Forgets each repair whose position its sink has acknowledged.</summary>
    public void Prune(IReadOnlyDictionary<string, Lsn> acknowledged)
    {
        var passed = _covered
            .Where(entry => entry.Value.Copied <= acknowledged[entry.Key.Sink])
            .Select(entry => entry.Key)
            .ToList();
        foreach (var key in passed)
            _covered.Remove(key);
    }

    /// <summary>Repairs a table in some sinks, or reports that a backfill is due.</summary>
    /// <param name="table">The table now.</param>
    /// <param name="change">What is wrong in the sinks.</param>
    /// <param name="sinks">The sinks.</param>
    /// <param name="at">A position after the DDL, which the stream will reach.</param>
    public void Repair(PublishedTable table, SilentChange change, List<SinkRegistration> sinks, Lsn at)
    {
        if (sinks.Count == 0)
            return;
        if (change.MissedChanges)
            NoteGap(table, sinks, $"Changes of {table} before {at} are missing: {change.Cause}.");

        // Without a key, a change to some partitions is only reported. They cannot be copied alone, and a table of logs may
        // get a new partition every day.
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

    /// <summary>Plans a copy of the rows, and the removal of the stale ones if the change calls for it.</summary>
    /// <param name="table">The table now.</param>
    /// <param name="sinks">The sinks.</param>
    /// <param name="change">The reason for the copy.</param>
    /// <param name="at">
    /// A position that the stream will reach. It is zero for a new slot's snapshot, which empties every sink instead of
    /// comparing it, and covers no streamed change.
    /// </param>
    public void Copy(PublishedTable table, List<SinkRegistration> sinks, SilentChange change, Lsn at)
    {
        var indexes = sinks.FindAll(sink => change.Clears && at != default && CanBeCompared(sink, table, change));
        if (indexes.Count < sinks.Count)
            state.Backfills.Add(sinks.Except(indexes).Select(sink => sink.Name), table.Oid, change.Clears, partitions: change.Partitions);
        if (indexes.Count > 0)
            state.Backfills.Add(indexes.Select(sink => sink.Name), table.Oid, clears: false);
        foreach (var index in indexes)
        {
            var job = new ResyncJob($"{table} may have stale rows, since {change.Cause}.", Tables: [table.Oid], After: at);
            state.Backfills.SetResync(index.Name, job);
        }

        Cover(sinks, table.QuotedName(), change, at);
    }

    /// <summary>Decides what becomes of a sink's rows under a name that no table has any more, and logs it.</summary>
    public void RemoveName(SinkRegistration sink, string name, Lsn at)
    {
        var remedy = RemedyFor(sink, name);
        state.Backfills.Names.FollowedBy(sink.Name)[name] = 0;
        state.Backfills.Names.GoneFrom(sink.Name)[name] = new GoneName(remedy);
        state.Backfills.SetDue(name, null);
        _covered[(sink.Name, name)] = (at, at);
        if (remedy == GoneRemedy.Clear)
        {
            logger.ClearingGoneName(name, sink.Name);
        }
        else if (remedy == GoneRemedy.Due)
        {
            ReportDue(name, GoneName.AdviceFor(name));
        }
        else if (sink.KeepsGoneTables)
        {
            logger.Notice($"No table is named {name} any more. The sink \"{sink.Name}\" removes none of its rows.");
        }
        else if (!source.IsTemporary)
        {
            logger.Notice(
                $"No table is named {name} any more. "
                + $"The sink \"{sink.Name}\" keeps its rows, since it skips truncates, reads or deletes.");
        }
    }

    /// <summary>Says in the log, and to each sink that keeps history, that some of a table's changes were never captured.</summary>
    public void NoteGap(PublishedTable table, List<SinkRegistration> sinks, string gap)
    {
        logger.Notice(gap);
        foreach (var sink in sinks.Where(sink => sink.KeepsHistory))
            state.Backfills.Names.HistoryGapsOf(sink.Name)[table.QuotedName()] = gap;
    }

    public void ReportDue(string table, string advice) =>
        logger.Notice($"A backfill of {table} is due, since its rows changed without events: {advice}");

    private GoneRemedy RemedyFor(SinkRegistration sink, string name)
    {
        if (sink.KeepsGoneTables || sink.Rules.KeepsRemovedRows(TableName.Parse(name)) || source.IsTemporary)
            return GoneRemedy.Keep;

        // A sink that cannot be read back may be an archive or a trigger for other work, so it is not emptied unasked.
        return IsAutomatic && (sink.Reader is not null || sink.RequiresKey) ? GoneRemedy.Clear : GoneRemedy.Due;
    }

    /// <summary>
    /// Whether a comparison can remove the sink's stale rows. Behind a row filter it cannot, since an extra row may be
    /// another pipeline's.
    /// </summary>
    private bool CanBeCompared(SinkRegistration sink, PublishedTable table, SilentChange change) =>
        sink.Reader is not null
        && (sink.RequiresKey || (sink.SharesTables && table.HasKey() && !change.ReplacesKey))
        && table.RowFilter is null
        && sink.Rules.WhyNotAMirror(state.Catalog.Describe(table)) is null;

    /// <summary>Records that a repair of the whole table covers the changes that committed before <paramref name="at"/>.</summary>
    private void Cover(List<SinkRegistration> sinks, string name, SilentChange change, Lsn at)
    {
        if (change.Partitions is not null || change.NeedsOperator || at == default)
            return;
        foreach (var sink in sinks)
        {
            var cleared = change.Clears ? at : _covered.GetValueOrDefault((sink.Name, name)).Cleared;
            _covered[(sink.Name, name)] = (at, cleared);
        }
    }
}
