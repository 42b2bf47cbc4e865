using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The last change that a destination has, kept with the data itself, so that a change which comes again can be skipped.</summary>
/// <param name="Source">A hash of <see cref="ChangeBatch.Source"/>. Another source's position says nothing of this one's changes, and must not make any be skipped.</param>
/// <param name="Epoch">See <see cref="ChangeBatch.Epoch"/>.</param>
/// <param name="Last">The change.</param>
internal readonly record struct SinkPosition(long Source, long Epoch, Position Last)
{
    /// <summary>It has 48 bits, so that any JSON reader holds it exactly.</summary>
    public static long HashOf(string source) => BinaryPrimitives.ReadInt64BigEndian(SHA256.HashData(Encoding.UTF8.GetBytes(source))) >>> 16;

    /// <summary>What the destination has of a batch's source and epoch.</summary>
    public SinkPosition In(ChangeBatch batch) =>
        HashOf(batch.Source) is var source && source == Source && (batch.Epoch == 0 || batch.Epoch == Epoch) ? this : new SinkPosition(source, batch.Epoch, default);
}
