using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;

namespace CdcService.Replication;

/// <summary>Names a sequence of changes that has no gap. Positions compare only within one.</summary>
/// <param name="Pipeline">The pipeline's id, which outlasts its slots. Empty if it is not known.</param>
/// <param name="Source">The cluster, database and slot, as <see cref="SourceOf"/> gives them.</param>
/// <param name="Epoch">See <see cref="ChangeBatch.Epoch"/>.</param>
/// <param name="Timeline">The server's timeline. A promotion changes it, and the history goes on if nothing was lost. Zero if it is not known.</param>
public readonly record struct History(string Pipeline, long Source, long Epoch, uint Timeline)
{
    /// <summary>A hash of <see cref="ChangeBatch.Source"/>. It has 48 bits, so that any JSON reader holds it exactly.</summary>
    public static long SourceOf(string source) => BinaryPrimitives.ReadInt64BigEndian(SHA256.HashData(Encoding.UTF8.GetBytes(source))) >>> 16;

    /// <summary>Whether both come from one slot, as far as that is known. The timeline is for <c>Continuity</c> to check, which knows where it forked.</summary>
    internal bool IsSameSlot(History other) => (Source == other.Source || other.Source == 0) && (Epoch == other.Epoch || Epoch == 0 || other.Epoch == 0);

    /// <summary>Whether the other is this pipeline's too, perhaps from an earlier slot or cluster.</summary>
    internal bool IsSamePipeline(History other) => Source == other.Source || Pipeline == other.Pipeline;
}
