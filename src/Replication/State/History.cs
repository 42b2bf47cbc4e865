using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication;

/// <summary>Names a sequence of changes that has no gap. Positions can only be compared within one history.</summary>
/// <param name="Pipeline">The pipeline's id, which outlasts its slots. Empty if it is not known.</param>
/// <param name="Source">The cluster, database and slot, as <see cref="SourceOf"/> gives them.</param>
/// <param name="Epoch">See <see cref="ChangeBatch.Epoch"/>.</param>
/// <param name="Timeline">
/// The server's timeline, or zero if it is not known. A promotion changes it, and the history goes on if nothing was lost.
/// </param>
public readonly record struct History(string Pipeline, long Source, long Epoch, uint Timeline)
{
    /// <summary>A hash of <see cref="ChangeBatch.Source"/>. It has 48 bits, so that any JSON reader holds it exactly.</summary>
    public static long SourceOf(string source)
    {
        var hash = SHA256.HashData(Encoding.UTF8.GetBytes(source));
        return BinaryPrimitives.ReadInt64BigEndian(hash) >>> 16;
    }

    /// <summary>
    /// Whether both come from the same slot, as far as that is known. The timeline is left for <c>Continuity</c> to
    /// check, because that knows where it forked.
    /// </summary>
    internal bool IsSameSlot(History other)
    {
        var mayBeSameSource = Source == other.Source || other.Source == 0;
        var mayBeSameEpoch = Epoch == other.Epoch || Epoch == 0 || other.Epoch == 0;
        return mayBeSameSource && mayBeSameEpoch;
    }

    /// <summary>Whether the other history is this pipeline's too, perhaps from an earlier slot or cluster.</summary>
    internal bool IsSamePipeline(History other) => Source == other.Source || Pipeline == other.Pipeline;
}
