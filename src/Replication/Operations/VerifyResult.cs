using CdcService.Replication.ReadBack;

namespace CdcService.Replication;

/// <summary>The result of <see cref="PipelineAdmin.VerifyAsync"/>.</summary>
public sealed class VerifyResult
{
    internal VerifyResult(bool isOk, string verdict)
    {
        IsOk = isOk;
        Verdict = verdict;
    }

    /// <summary>
    /// Whether the sink is equal to the source in all rows that were not changing. It is also false if that could not be shown.
    /// </summary>
    public bool IsOk { get; }

    /// <summary>A sentence or two that say why.</summary>
    public string Verdict { get; }
}

/// <summary>A row in which a sink differs from the source.</summary>
public sealed class RowDifference
{
    internal RowDifference(DifferenceKind kind, Table table, IReadOnlyList<string> key)
    {
        Kind = kind;
        Table = table;
        Key = key;
    }

    /// <summary>How it differs.</summary>
    public DifferenceKind Kind { get; }

    /// <summary>The table, as the sink has it.</summary>
    public Table Table { get; }

    /// <summary>The values of the key columns. An extra row's key may have other parts, and a table without a key has none.</summary>
    public IReadOnlyList<string> Key { get; }
}

/// <summary>One table's counts in a comparison of a sink with the source.</summary>
public sealed class TableComparison
{
    private readonly ComparedTable _compared;

    internal TableComparison(ComparedTable compared) => _compared = compared;

    /// <summary>The table, as the sink has it.</summary>
    public Table Table => _compared.Table;

    /// <summary>Whether the sink has rows under this name, although it receives no table of that name from the source.</summary>
    public bool IsOnlyInSink => _compared is { Source: null, Document: null };

    /// <summary>The number of rows that are equal.</summary>
    public long Matching => _compared.Matching;

    /// <summary>The number of rows that were changing, and so were not compared.</summary>
    public long InFlight => _compared.InFlight;

    /// <summary>Why the table was not compared. Null if it was.</summary>
    public string? Skipped => _compared.Skipped;

    /// <summary>Returns the number of rows that have this kind of difference.</summary>
    public long CountOf(DifferenceKind kind) => _compared.Differences[(int)kind];
}
