namespace CdcService.Sinks;

/// <summary>What a <see cref="DebeziumComparison"/> found.</summary>
public sealed class ComparisonResult
{
    internal ComparisonResult(bool isAlike, string verdict, IReadOnlyList<ComparedRecords> tables)
    {
        IsAlike = isAlike;
        Verdict = verdict;
        Tables = tables;
    }

    /// <summary>Whether a record was compared, none differs, and none is missing on either side.</summary>
    public bool IsAlike { get; }

    /// <summary>The result in a few sentences, with what it does not cover.</summary>
    public string Verdict { get; }

    /// <summary>The tables that had a record on either side.</summary>
    public IReadOnlyList<ComparedRecords> Tables { get; }
}

/// <summary>How the records of one table compare.</summary>
public sealed class ComparedRecords
{
    internal ComparedRecords(string table) => Table = table;

    /// <summary>The table. For records that name none it is their topic, after the word "topic".</summary>
    public string Table { get; }

    /// <summary>The records that both sides wrote alike.</summary>
    public int Alike { get; internal set; }

    /// <summary>The records that both sides wrote, with a difference.</summary>
    public int Different { get; internal set; }

    /// <summary>The records that Debezium wrote, and cdc would not.</summary>
    public int OnlyDebezium { get; internal set; }

    /// <summary>The records that cdc would write, and Debezium has not.</summary>
    public int OnlyCdc { get; internal set; }

    /// <summary>Debezium's heartbeats and snapshot rows, and its records of changes that may lie outside the window.</summary>
    public int NotCompared { get; internal set; }

    /// <summary>Each field that differs. A record that only one side has counts under the field <c>record</c>.</summary>
    public IReadOnlyList<FieldDifference> Differences => Found;

    internal List<FieldDifference> Found { get; } = [];
}

/// <summary>A field that differs, with the first record in which it does.</summary>
public sealed class FieldDifference
{
    internal FieldDifference(string field, string debezium, string cdc, string place)
    {
        Field = field;
        Debezium = debezium;
        Cdc = cdc;
        Place = place;
    }

    /// <summary>A path such as <c>value.after.price</c>, <c>key.schema.name</c> or <c>headers.op</c>.</summary>
    public string Field { get; }

    /// <summary>In how many records it differs.</summary>
    public int Records { get; internal set; }

    /// <summary>What Debezium wrote, or a description of it.</summary>
    public string Debezium { get; }

    /// <summary>What cdc would write, or a description of it.</summary>
    public string Cdc { get; }

    /// <summary>The record's topic, with the partition and offset if Debezium has it.</summary>
    public string Place { get; }
}
