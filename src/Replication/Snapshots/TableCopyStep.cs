using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>One table's share of a round: its chunks, the sinks that get them, and what is left of their job afterwards.</summary>
internal sealed class TableCopyStep(List<Backfill> targets, PublishedTable source, Table table)
{
    /// <summary>The sinks' backfills. One whose sink misses any of the rows is taken out, so that its job does not move on.</summary>
    public List<Backfill> Targets { get; } = [.. targets];

    public PublishedTable Source => source;

    public Table Table => table;

    /// <summary>What is left of the job before this step.</summary>
    public BackfillJob Before { get; } = targets[0].Sent;

    /// <summary>What is left of the job once this step's rows are sent.</summary>
    public BackfillJob After { get; set; } = targets[0].Sent;

    public List<Chunk> Chunks { get; } = [];

    /// <summary>The keys of the rows that this step reads again for each sink, with the set that they were taken from.</summary>
    public Dictionary<Backfill, (RereadSet Set, Dictionary<string, Lsn> Keys)> Rereads { get; } = [];

    /// <summary>Why a chunk could not be copied.</summary>
    public Exception? Failure { get; set; }

    /// <summary>
    /// Whether chunks that are read under different snapshots add up to the whole table. That takes a key, so that a row
    /// that is copied twice counts once, and published updates, so that a row that moves between chunks is noticed.
    /// </summary>
    public bool IsResumable => table.Key.Length > 0 && source.PublishesUpdates;
}
