namespace CdcService.Replication;

internal enum DifferenceKind
{
    Missing,
    Stale,
    Extra,
}

/// <summary>One table in a comparison, and what was found.</summary>
internal sealed class ComparedTable(int index, PublishedTable source, Table table, Table? unruled = null)
{
    // Beyond this many rows, copying the table is the cheaper repair.
    private const int MostKeys = 20_000;

    public int Index => index;

    public PublishedTable Source => source;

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

    /// <summary>The rows that differ: the key as JSON gives it, and the <see cref="RowKey"/> if the source has the row. Null when they are too many, or have no key that names the source's row.</summary>
    public List<(string Key, string? RowKey)>? Damaged { get; private set; } = table.Key.Length > 0 && !table.HidesKey ? [] : null;

    /// <summary>Behind a row filter, an extra row may be another slot's that shares the destination. So none is removed.</summary>
    public bool KeepsExtraRows => source.RowFilter is not null && Differences[(int)DifferenceKind.Extra] > 0;

    public void Add(DifferenceKind kind, long rows, string key, string? rowKey)
    {
        Differences[(int)kind] += rows;
        if (kind != DifferenceKind.Extra || !KeepsExtraRows)
            Damaged?.Add((key, rowKey));
        if (Damaged?.Count > MostKeys)
            Damaged = null;
    }
}
