using CdcService.Replication.Catalog;
using CdcService.Replication.Copying;
using CdcService.Replication.Joins;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.ReadBack;

/// <summary>One table in a comparison, and what was found. A table that only the sink has is given no source.</summary>
internal sealed class ComparedTable(int index, PublishedTable? source, Table table, Table? unruled = null)
{
    // Beyond this many rows, copying the table is the cheaper repair.
    private const int MostResent = 20_000;

    // More extra rows than this take several rounds of comparing and repairing.
    private const int MostRemoved = 100_000;

    public int Index => index;

    public PublishedTable? Source => source;

    /// <summary>Set for a joined document, which has no <see cref="Source"/>.</summary>
    public DocumentPlan? Document { get; init; }

    /// <summary>Null for a table that only the sink has.</summary>
    public string? QuotedName => Document is null ? source?.QuotedName() : Sql.Identifier(table.Schema, table.Name);

    /// <summary>The table as the sink sees it, after the sink's rules.</summary>
    public Table Table => table;

    /// <summary>The table as the source has it, before the sink's rules.</summary>
    public Table Unruled => unruled ?? table;

    /// <summary>Why the table is not compared, as text that continues a message. Null if it is compared.</summary>
    public string? Skipped { get; set; }

    /// <summary>Whether a truncate came after the sink's checkpoint, which puts every row in flight.</summary>
    public bool IsAllInFlight { get; set; }

    /// <summary>The position of the last truncate in the sink's log. The sink's rows from before it do not count.</summary>
    public Position TruncatedAt { get; set; }

    /// <summary>For a table without a key, the id of each partition's last event that was counted. It shows the repeats.</summary>
    public Dictionary<int, Position> LastKeylessIds { get; } = [];

    public long Matching { get; set; }

    public long InFlight { get; set; }

    /// <summary>How many rows differ, by <see cref="DifferenceKind"/>.</summary>
    public long[] Differences { get; } = new long[3];

    /// <summary>
    /// The <see cref="RowKey"/>s of the rows to send again. Null if the whole table must be sent, because the rows are
    /// too many or have no key that names the source's row.
    /// </summary>
    public HashSet<string>? ToResend { get; private set; } = [];

    /// <summary>The keys of the extra rows, in the form that <see cref="RowDigest.KeyOf"/> makes from their JSON.</summary>
    public List<string> ToRemove { get; } = [];

    /// <summary>
    /// Whether another pipeline may write to the table's destination too. That is assumed behind a row filter, since
    /// several pipelines may each read a part of the table.
    /// </summary>
    public bool MayBeShared { get; set; } = source?.RowFilter is not null;

    /// <summary>Whether there are extra rows that are not removed, because they may be another pipeline's.</summary>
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
