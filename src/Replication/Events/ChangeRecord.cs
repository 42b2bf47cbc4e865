namespace CdcService.Replication.Events;

/// <summary>The stored form of a <see cref="Change"/>. A row is the index of its first <see cref="Cell"/>.</summary>
internal struct ChangeRecord(Operation operation, Table? table, Position position)
{
    public const int NoRow = -1;

    public readonly Operation Operation = operation;
    public readonly Table? Table = table;
    public Position Position = position;

    /// <summary>The default value, with xid 0, stands for none.</summary>
    public Transaction Transaction;

    /// <summary>The change's own place in the log. Zero for one that is not from it.</summary>
    public Lsn Lsn;

    /// <summary>Where the stream can resume once the change's whole transaction is acknowledged.</summary>
    public Lsn ResumeAfter;

    /// <summary>About how many bytes the change takes when encoded.</summary>
    public long Weight;

    public byte[]? Context;
    public int Before = NoRow;

    /// <summary>For a message: two cells, the prefix and the content. For DDL: the command and the statement.</summary>
    public int After = NoRow;

    public bool BeforeIsKeyOnly;
    public bool KeyChanged;
    public bool HasUnchanged;
    public SnapshotPlace SnapshotPlace;

    /// <summary>A read of a row that the sink may hold although its rules no longer pass it, or a message that cdc itself sends.</summary>
    public bool IsRepair;

    /// <summary>A condition on an unchanged value counts as met, since the row meets it now.</summary>
    public bool PassesByFetch;

    public readonly int CellsPerRow => Operation >= Operation.Message ? 2 : Table!.AllColumns.Length;
}
