namespace CdcService.Replication.State;

/// <summary>How far a sink has come.</summary>
/// <param name="Resume">
/// Where the stream can start again and lose nothing: the end of the last whole transaction, or a keepalive's position.
/// </param>
/// <param name="Last">Changes up to this one are skipped when they come again. It may lie inside a transaction.</param>
internal readonly record struct Checkpoint(Lsn Resume, Position Last)
{
    /// <summary>
    /// The checkpoint at an LSN. Ordinals in a transaction start at 1, so it skips no change of a transaction whose
    /// commit record starts there.
    /// </summary>
    public static Checkpoint At(Lsn lsn) => new(lsn, new Position(lsn, 0));

    public Checkpoint Max(Checkpoint other) => new(Lsn.Max(Resume, other.Resume), Position.Max(Last, other.Last));

    public Checkpoint Min(Checkpoint other) => new(Lsn.Min(Resume, other.Resume), Last < other.Last ? Last : other.Last);
}
