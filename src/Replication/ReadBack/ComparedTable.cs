using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;

namespace CdcService.Replication.ReadBack;

internal enum DifferenceKind
{
    Missing,
    Stale,
    Extra,
}

/// <summary>One table in a comparison, and what was found. A table that only the sink has is one without a source.</summary>
internal sealed class ComparedTable(int index, PublishedTable? source, Table table, Table? unruled = null)
{
    // Beyond this many rows, copying the table is the cheaper repair.
    private const int MostResent = 20_000;

    // More extra rows than this take several rounds of comparing and repairing.
    private const int MostRemoved = 100_000;

    public int Index => index;

    public PublishedTable? Source => source;

    /// <summary>As the sink sees it.</summary>
    public Table Table => table;

    /// <summary>As the source has it.</summary>
    public Table Unruled => unruled ?? table;

    /// <summary>Why nothing can be said of the table. It continues a sentence.</summary>
    public string? Skipped { get; set; }

    /// <summary>A truncate came after the sink's checkpoint.</summary>
    public bool IsAllInFlight { get; set; }

    /// <summary>The sink's rows from before this do not count.</summary>
    public Position TruncatedAt { get; set; }

    public Position LastKeylessId { get; set; }

    public long Matching { get; set; }

    public long InFlight { get; set; }

    /// <summary>How many rows differ, by <see cref="DifferenceKind"/>.</summary>
    public long[] Differences { get; } = new long[3];

    /// <summary>The <see cref="RowKey"/>s of the rows to send again. Null when they are too many, or have no key that names the source's row.</summary>
    public HashSet<string>? ToResend { get; private set; } = [];

    /// <summary>The keys of the extra rows, as JSON gives them.</summary>
    public List<string> ToRemove { get; } = [];

    /// <summary>Another pipeline may write the table's destination too, as each does that reads a part of a table through a row filter.</summary>
    public bool MayBeShared { get; set; } = source?.RowFilter is not null;

    /// <summary>The extra rows may be another pipeline's, so none is removed.</summary>
    public bool KeepsExtraRows => MayBeShared && Differences[(int)DifferenceKind.Extra] > 0;

    public void Add(DifferenceKind kind, long rows, string key, string? rowKey)
    {
        Differences[(int)kind] += rows;
        if (kind != DifferenceKind.Extra)
            Resend(rowKey);
        else if (!MayBeShared && ToRemove.Count < MostRemoved)
            ToRemove.Add(key);
    }

    public void Resend(string? rowKey)
    {
        if (rowKey is null || table.HidesKey || ToResend?.Count >= MostResent)
            ToResend = null;
        else
            ToResend?.Add(rowKey);
    }
}
