namespace CdcService.Replication.Errors;

/// <summary>The source cannot go on where the sinks are.</summary>
/// <param name="cause">What was found, in whole sentences.</param>
/// <param name="isLasting">Whether the gap is remembered. One that is not may be a mistake that can be undone, and is found again at each start until it is.</param>
/// <param name="innerException">The server's error.</param>
internal sealed class GapException(string cause, bool isLasting = true, Exception? innerException = null) : CdcException(CdcErrorKind.Gap, $"{cause} {Advice}", innerException)
{
    public const string Advice = "To go on with a new slot, run cdc resync, which empties no sink, or cdc reset, which empties them and takes a new snapshot.";

    public string Cause => cause;

    public bool IsLasting => isLasting;
}
