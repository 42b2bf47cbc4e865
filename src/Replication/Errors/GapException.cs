namespace CdcService.Replication.Errors;

/// <summary>The source cannot continue from the position that the sinks have reached.</summary>
/// <param name="cause">What was found, in whole sentences.</param>
/// <param name="isLasting">
/// Whether the gap is remembered in the state. A gap that may come from a mistake which can be undone is not remembered.
/// It is found again at each start until the mistake is undone.
/// </param>
/// <param name="innerException">The server's error.</param>
internal sealed class GapException(string cause, bool isLasting = true, Exception? innerException = null)
    : CdcException(CdcErrorKind.Gap, $"{cause} {Advice}", innerException)
{
    public const string Advice =
        "To go on with a new slot, run cdc resync, which empties no sink, or cdc reset, which empties them and takes a new snapshot.";

    public string Cause => cause;

    public bool IsLasting => isLasting;
}
