using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;
using CdcService.Replication.State;

namespace CdcService.Replication.Snapshots;

/// <summary>One table's share of a round: its chunks, the sinks that get them, and what is left of their job afterwards.</summary>
internal sealed class TableCopyStep(List<Backfill> targets, PublishedTable source, Table table)
{
    /// <summary>A sink that misses any of the rows is taken out, and so gets no credit for them.</summary>
    public List<Backfill> Targets { get; } = [.. targets];

    public PublishedTable Source => source;

    public Table Table => table;

    public BackfillJob Before { get; } = targets[0].Sent;

    public BackfillJob After { get; set; } = targets[0].Sent;

    public List<Chunk> Chunks { get; } = [];

    /// <summary>The keys that were taken from each sink's set.</summary>
    public Dictionary<Backfill, (RereadSet Set, Dictionary<string, Lsn> Keys)> Rereads { get; } = [];

    /// <summary>Why a chunk could not be copied.</summary>
    public Exception? Failure { get; set; }

    /// <summary>
    /// Whether chunks under different snapshots add up to the table. That takes a key, by which a row that comes twice
    /// counts once, and published updates, which tell of a row that moves between chunks.
    /// </summary>
    public bool IsResumable => table.Key.Length > 0 && source.PublishesUpdates;
}
