using System.Buffers;
using System.Buffers.Text;
using System.Text;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Audit.Records;

/// <summary>
/// The members that end a record: <c>"v":V,"source":S,"epoch":E,"seq":N</c>, then <c>"size"</c> if the record is erasable or
/// <c>"digest"</c> if it was erased, and <c>"hash"</c>. docs/reference/audit-format.md describes them.
/// </summary>
/// <param name="Version">The format's version. The other properties are not set if it is unknown.</param>
/// <param name="Seq">The record's number.</param>
internal readonly record struct RecordTail(int Version, long Seq)
{
    public const int PlainVersion = 1, ErasableVersion = 2;

    /// <summary>The length of a hash in hex digits.</summary>
    public const int HashLength = 64;

    /// <summary>The length of <c>,"hash":"…"}</c>.</summary>
    public const int SuffixLength = 11 + HashLength;

    private const int LongestTail = 200;

    /// <summary>The offset just past the record's number.</summary>
    public int SeqEnd { get; init; }

    /// <summary>Where the key, the rows and the salt start in an erasable record.</summary>
    public int ValuesStart { get; init; }

    /// <summary>The length of the key, the rows and the salt. It is zero if the record is not erasable.</summary>
    public int ValuesLength { get; init; }

    public bool IsErased { get; init; }

    public bool IsErasable => ValuesLength > 0;

    public static ReadOnlySpan<byte> HashName => ",\"hash\":\""u8;

    public static ReadOnlySpan<byte> SizeName => ",\"size\":"u8;

    private static ReadOnlySpan<byte> DigestName => ",\"digest\":\""u8;

    /// <summary>Returns null if the line is not a record.</summary>
    public static RecordTail? Of(ReadOnlySpan<byte> line)
    {
        if (line.Length < SuffixLength || !line.StartsWith("{\"id\":\""u8))
            return null;
        if (!line[^SuffixLength..].StartsWith(HashName) || !line.EndsWith("\"}"u8))
            return null;
        var body = line[..^SuffixLength];
        var start = body.LastIndexOf(",\"v\":"u8);
        if (start < 0 || !Utf8Parser.TryParse(body[(start + 5)..], out int version, out _))
            return null;
        if (version is not (PlainVersion or ErasableVersion))
            return new RecordTail(version, 0);
        var seqName = body[start..].IndexOf(",\"seq\":"u8);
        var seqStart = start + seqName + 7;
        if (body.Length - start > LongestTail || seqName < 0 || !Utf8Parser.TryParse(body[seqStart..], out long seq, out var digits))
            return null;

        var tail = new RecordTail(version, seq) { SeqEnd = seqStart + digits };
        var rest = body[tail.SeqEnd..];
        if (rest.IsEmpty)
            return tail;
        if (version == PlainVersion)
            return null;
        if (rest.StartsWith(DigestName) && rest.Length == DigestName.Length + HashLength + 1)
            return tail with { IsErased = true };
        if (!rest.StartsWith(SizeName) || !int.TryParse(rest[SizeName.Length..], out var size))
            return null;
        var valuesStart = StartOfValues(body);
        var fits = valuesStart > 0 && size > 0 && size <= start - valuesStart;
        return fits ? tail with { ValuesStart = valuesStart, ValuesLength = size } : null;
    }

    /// <summary>The members before the key are strings, and a quote in a string is escaped. So the first match is the key.</summary>
    public static int StartOfValues(ReadOnlySpan<byte> line) => line.IndexOf(",\"key\":"u8);

    /// <summary>The hash that a record has stored.</summary>
    public static ReadOnlySpan<byte> HashOf(ReadOnlySpan<byte> line) => line[^(HashLength + 2)..^2];

    public static string HashTextOf(ReadOnlySpan<byte> line) => Encoding.ASCII.GetString(HashOf(line));

    /// <summary>
    /// Writes an erasable record as it is after an erasure, without its hash. The hash covers this form from the start, which is
    /// why an erasure leaves the chain as it was.
    /// </summary>
    public void WriteErasedBody(ReadOnlySpan<byte> line, Sha256 sha256, ArrayBufferWriter<byte> output)
    {
        Span<byte> digest = stackalloc byte[HashLength / 2];
        sha256.Hash(line.Slice(ValuesStart, ValuesLength), digest);

        var body = new SpanWriter(output, SeqEnd - ValuesLength + 64);
        body.Write(line[..ValuesStart]);
        body.Write(",\"key\":null,\"before\":null,\"after\":null"u8);
        body.Write(line[(ValuesStart + ValuesLength)..SeqEnd]);
        body.Write(DigestName);
        body.Advance();
        var hex = output.GetSpan(HashLength + 1);
        Convert.TryToHexStringLower(digest, hex, out _);
        hex[HashLength] = (byte)'"';
        output.Advance(HashLength + 1);
    }

    /// <summary>Returns an erasable record without its key, its rows and its salt.</summary>
    public byte[] Erase(ReadOnlySpan<byte> line)
    {
        using var sha256 = new Sha256();
        var erased = new ArrayBufferWriter<byte>();
        WriteErasedBody(line, sha256, erased);
        erased.Write(line[^SuffixLength..]);
        return erased.WrittenSpan.ToArray();
    }
}
