using System.Runtime.InteropServices;
using System.Security.Cryptography;
using System.Text;
using CdcService.Shared;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>What an index says of its segment as a whole.</summary>
/// <param name="Length">The segment's length.</param>
/// <param name="WrittenAt">When it was last written. With the length, this shows whether the index is out of date.</param>
/// <param name="First">Its first record's number.</param>
/// <param name="Last">Its last record's number.</param>
/// <param name="PreviousHash">The hash of the record before it. Empty if there was none.</param>
/// <param name="LastHash">Its last record's hash.</param>
/// <param name="Earliest">The earliest time of a record.</param>
/// <param name="Latest">The latest.</param>
/// <param name="Erased">The records without their values.</param>
internal sealed record SegmentSummary(
    long Length, DateTime WrittenAt, long First, long Last, string PreviousHash, string LastHash, DateTime Earliest, DateTime Latest,
    long[] Erased);

/// <summary>
/// The index file of one segment: a header, its hash, and the sorted entries of <see cref="IndexTerm"/> in pages. The header has each
/// page's first entry and hash, so a lookup reads one page, and notices any damage to what it reads. If the log has a key, the
/// header's hash is an HMAC, and an index cannot be forged either.
/// </summary>
internal sealed class SegmentIndex
{
    private const int EntriesInPage = 2048, PageBytes = EntriesInPage * sizeof(ulong), HashBytes = 32;
    private const int PreambleLength = 16;

    private readonly Func<long, int, byte[]> _read;
    private readonly ulong[] _firstEntries;
    private readonly byte[] _pageHashes;
    private readonly long _pagesStart, _entryCount;

    private SegmentIndex(Func<long, int, byte[]> read, byte[] header)
    {
        _read = read;
        _pagesStart = header.Length + HashBytes;
        using var reader = new BinaryReader(new MemoryStream(header, PreambleLength, header.Length - PreambleLength));
        Summary = new SegmentSummary(
            reader.ReadInt64(), ReadTime(), reader.ReadInt64(), reader.ReadInt64(), reader.ReadString(), reader.ReadString(),
            ReadTime(), ReadTime(), ReadNumbers<long>(reader.ReadInt32()));
        _entryCount = reader.ReadInt32();
        var pages = (int)((_entryCount + EntriesInPage - 1) / EntriesInPage);
        _firstEntries = ReadNumbers<ulong>(pages);
        _pageHashes = reader.ReadBytes(pages * HashBytes);

        DateTime ReadTime() => new(reader.ReadInt64(), DateTimeKind.Utc);

        T[] ReadNumbers<T>(int count)
            where T : struct => MemoryMarshal.Cast<byte, T>(reader.ReadBytes(count * sizeof(long))).ToArray();
    }

    public SegmentSummary Summary { get; }

    /// <summary>Whether every page is as it was written.</summary>
    public bool IsWhole => Enumerable.Range(0, _firstEntries.Length).All(page => ReadPage(page) is not null);

    /// <summary>The format's name and version. A file with any other is built anew.</summary>
    private static ReadOnlySpan<byte> Magic => "cdc-index 1\n"u8;

    public static void Write(Stream output, SegmentSummary summary, ReadOnlySpan<ulong> entries, string? key)
    {
        using var file = new MemoryStream();
        using var writer = new BinaryWriter(file);
        writer.Write(Magic);
        writer.Write(0);
        writer.Write(summary.Length);
        writer.Write(summary.WrittenAt.Ticks);
        writer.Write(summary.First);
        writer.Write(summary.Last);
        writer.Write(summary.PreviousHash);
        writer.Write(summary.LastHash);
        writer.Write(summary.Earliest.Ticks);
        writer.Write(summary.Latest.Ticks);
        writer.Write(summary.Erased.Length);
        writer.Write(MemoryMarshal.AsBytes(summary.Erased.AsSpan()));
        writer.Write(entries.Length);
        for (var start = 0; start < entries.Length; start += EntriesInPage)
            writer.Write(entries[start]);
        for (var start = 0; start < entries.Length; start += EntriesInPage)
            writer.Write(SHA256.HashData(MemoryMarshal.AsBytes(entries[start..Math.Min(entries.Length, start + EntriesInPage)])));

        var header = file.GetBuffer().AsSpan(0, (int)file.Length);
        BitConverter.TryWriteBytes(header[Magic.Length..], header.Length);
        output.Write(header);
        output.Write(HashOf(header, key));
        output.Write(MemoryMarshal.AsBytes(entries));
    }

    /// <summary>Opens an index that is only in memory.</summary>
    public static SegmentIndex Of(byte[] content, string? key) =>
        Open((offset, length) => content.AsSpan((int)offset, length).ToArray(), content.Length, key)!;

    /// <summary>Returns null if there is no such file, or its header is not sound.</summary>
    public static SegmentIndex? TryOpen(string path, string? key) =>
        new FileInfo(path) is { Exists: true } file ? Open((offset, length) => Read(path, offset, length), file.Length, key) : null;

    /// <summary>Saves an index if this user may. It is not synced, since one that a crash has damaged is built anew.</summary>
    public static bool TrySave(SegmentFiles files, string segment, Action<Stream> write)
    {
        var temporary = $"{files.IndexOf(segment)}.{Guid.NewGuid():N}{SegmentFiles.TemporarySuffix}";
        try
        {
            if (!Directory.Exists(files.IndexDirectory))
                FileIdentity.GiveToOwnerOfDirectory(Directory.CreateDirectory(files.IndexDirectory).FullName);
            using (var file = SegmentFiles.Create(temporary))
                write(file);
            File.Move(temporary, files.IndexOf(segment), overwrite: true);
            return true;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return false;
        }
    }

    /// <summary>Returns the offsets of the blocks that may have a term, or null if the index is damaged.</summary>
    public List<long>? Find(ulong term)
    {
        var blocks = new List<long>();
        var before = Array.FindLastIndex(_firstEntries, first => first < term);
        for (var page = Math.Max(0, before); page < _firstEntries.Length && _firstEntries[page] <= (term | IndexTerm.OffsetMask); page++)
        {
            if (ReadPage(page) is not { } bytes)
                return null;
            foreach (var entry in MemoryMarshal.Cast<byte, ulong>(bytes))
            {
                if ((entry & ~IndexTerm.OffsetMask) == term)
                    blocks.Add((long)(entry & IndexTerm.OffsetMask));
            }
        }

        return blocks;
    }

    /// <summary>Whether another index has the same summary and entries.</summary>
    public bool SaysTheSameAs(SegmentIndex other) =>
        Summary with { Erased = other.Summary.Erased, PreviousHash = other.Summary.PreviousHash } == other.Summary
        && Summary.Erased.SequenceEqual(other.Summary.Erased)
        && _firstEntries.SequenceEqual(other._firstEntries)
        && _pageHashes.SequenceEqual(other._pageHashes);

    private static SegmentIndex? Open(Func<long, int, byte[]> read, long length, string? key)
    {
        var preamble = read(0, (int)Math.Min(length, PreambleLength));
        if (preamble.Length < PreambleLength || !preamble.AsSpan().StartsWith(Magic))
            return null;
        var headerLength = BitConverter.ToInt32(preamble, Magic.Length);
        if (headerLength < PreambleLength || headerLength > length - HashBytes)
            return null;
        var signed = read(0, headerLength + HashBytes);
        if (signed.Length < headerLength || !signed.AsSpan(headerLength).SequenceEqual(HashOf(signed.AsSpan(0, headerLength), key)))
            return null;
        try
        {
            return new SegmentIndex(read, signed[..headerLength]);
        }
        catch (Exception e) when (e is IOException or ArgumentException or FormatException)
        {
            return null;
        }
    }

    /// <summary>Returns no bytes if the file cannot be read, which then counts as damage.</summary>
    private static byte[] Read(string path, long offset, int length)
    {
        try
        {
            using var file = File.OpenHandle(path, share: FileShare.ReadWrite | FileShare.Delete);
            var bytes = new byte[length];
            return RandomAccess.Read(file, bytes, offset) == length ? bytes : [];
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return [];
        }
    }

    private static byte[] HashOf(ReadOnlySpan<byte> header, string? key) =>
        key is null ? SHA256.HashData(header) : HMACSHA256.HashData(Encoding.UTF8.GetBytes(key), header);

    private byte[]? ReadPage(int page)
    {
        var length = (int)Math.Min(PageBytes, (_entryCount - ((long)page * EntriesInPage)) * sizeof(ulong));
        var bytes = _read(_pagesStart + ((long)page * PageBytes), length);
        return SHA256.HashData(bytes).AsSpan().SequenceEqual(_pageHashes.AsSpan(page * HashBytes, HashBytes)) ? bytes : null;
    }
}
