namespace CdcService.Replication.Events;

/// <summary>The stored form of a <see cref="Change"/>. A row is the index of its first <see cref="Cell"/>.</summary>
internal struct ChangeRecord(Operation operation, Table? table, Position position)
{
    public const int NoRow = -1;

    public readonly Operation Operation = operation;
    public readonly Table? Table = table;
    public Position Position = position;

    /// <summary>The change's transaction. The default value, with xid 0, means that there is none.</summary>
    public Transaction Transaction;

    /// <summary>The change's own place in the log. Zero for a change that did not come from the log.</summary>
    public Lsn Lsn;

    /// <summary>Where the stream can resume once the change's whole transaction is acknowledged.</summary>
    public Lsn ResumeAfter;

    /// <summary>About how many bytes the change takes when encoded.</summary>
    public long Weight;

    public byte[]? Context;
    public int Before = NoRow;

    /// <summary>
    /// The new row. A message has two cells here instead, its prefix and its content, and DDL has its command and its
    /// statement.
    /// </summary>
    public int After = NoRow;

    public bool BeforeIsKeyOnly;
    public bool KeyChanged;
    public bool HasUnchanged;
    public SnapshotPlace SnapshotPlace;

    /// <summary>
    /// Marks a read that repairs a sink, which may still hold the row although the row no longer passes its rules. It also
    /// marks a message that cdc itself sends.
    /// </summary>
    public bool IsRepair;

    /// <summary>
    /// Whether a condition on an unchanged value counts as met, because the row met it when it was fetched from the source.
    /// </summary>
    public bool PassesByFetch;

    public readonly int CellsPerRow => Operation >= Operation.Message ? 2 : Table!.AllColumns.Length;
}
