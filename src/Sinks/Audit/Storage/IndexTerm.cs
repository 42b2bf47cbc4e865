using System.Buffers.Binary;

namespace CdcService.Sinks.Audit.Storage;

internal enum TermKind : byte
{
    Note,
    Table,
    Truncate,
    Key,
    Transaction,
    Context,
}

/// <summary>
/// An entry of a segment's index is one number: 28 bits of the hash of something that a record has, and then the offset of the
/// record's block. Two things with the same hash only cost a block that is read in vain.
/// </summary>
internal static class IndexTerm
{
    /// <summary>A block is a run of whole records, which ends with the one that brings it to this size.</summary>
    public const int BlockBytes = 16 * 1024;

    public const ulong OffsetMask = (1UL << 36) - 1;

    private const ulong FnvBasis = 14695981039346656037, FnvPrime = 1099511628211, GoldenRatio = 0x9E3779B97F4A7C15;

    /// <summary>Returns the entry for the block at offset zero.</summary>
    public static ulong Of(TermKind kind, ReadOnlySpan<byte> name = default, ReadOnlySpan<byte> value = default)
    {
        var hash = (FnvBasis ^ (byte)kind) * FnvPrime;
        foreach (var part in name)
            hash = (hash ^ part) * FnvPrime;
        hash *= FnvPrime;
        foreach (var part in value)
            hash = (hash ^ part) * FnvPrime;

        // The last bytes barely reach the high bits of an FNV hash, so they are mixed in once more.
        return ((hash ^ (hash >> 32)) * GoldenRatio) & ~OffsetMask;
    }

    public static ulong OfTransaction(uint xid)
    {
        Span<byte> bytes = stackalloc byte[sizeof(uint)];
        BinaryPrimitives.WriteUInt32LittleEndian(bytes, xid);
        return Of(TermKind.Transaction, bytes);
    }
}
