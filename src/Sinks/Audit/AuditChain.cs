using System.Buffers;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json;

namespace CdcService.Sinks;

/// <summary>
/// The record format, version 1, and the end of a chain of them. A record is an event whose last members are
/// <c>"v":1,"source":S,"epoch":E,"seq":N,"hash":"H"</c>. H covers the previous record's H and this line up to <c>,"hash"</c>.
/// </summary>
internal sealed class AuditChain(string? key) : IDisposable
{
    private const int Version = 1;
    private const int HashLength = 64;

    private readonly IncrementalHash _hasher = key is null ? IncrementalHash.CreateHash(HashAlgorithmName.SHA256) : IncrementalHash.CreateHMAC(HashAlgorithmName.SHA256, Encoding.UTF8.GetBytes(key));
    private readonly byte[] _head = Encoding.ASCII.GetBytes(new string('0', HashLength));

    /// <summary>The last record's number, from 1.</summary>
    public long Count { get; private set; }

    /// <summary>The last record's hash.</summary>
    public string Head => Encoding.ASCII.GetString(_head);

    public SinkPosition Position { get; private set; }

    private static ReadOnlySpan<byte> HashName => ",\"hash\":\""u8;

    private static int SuffixLength => HashName.Length + HashLength + 2;

    public bool HasHead(ReadOnlySpan<byte> hash) => hash.SequenceEqual(_head);

    /// <summary>Ends the record that starts at <paramref name="start"/>: an event without its closing brace.</summary>
    public void Seal(ArrayBufferWriter<byte> output, int start, SinkPosition position)
    {
        var tail = new SpanWriter(output, 100);
        tail.Write(",\"v\":1,\"source\":"u8);
        tail.Write(position.Source);
        tail.Write(",\"epoch\":"u8);
        tail.Write(position.Epoch);
        tail.Write(",\"seq\":"u8);
        tail.Write(++Count);
        tail.Advance();
        Hash(output.WrittenSpan[start..], _head);
        output.Write(HashName);
        output.Write(_head);
        output.Write("\"}\n"u8);
        Position = position;
    }

    /// <summary>Moves on by a stored record. Null if it is the next one; otherwise what is wrong, continuing a sentence.</summary>
    /// <param name="line">The record.</param>
    /// <param name="isTrusted">Take it as it is, to check the chain from there on.</param>
    public string? Follow(ReadOnlySpan<byte> line, bool isTrusted = false)
    {
        if (Parse(line) is not var (version, seq, position))
            return "is not a record";
        if (version != Version)
            return $"has format version {version}, and this cdc reads version {Version}";
        var stored = line[^(HashLength + 2)..^2];
        if (!isTrusted)
        {
            if (seq != Count + 1)
                return seq > Count ? $"is record {seq}, where record {Count + 1} should be: records were removed or moved" : $"is record {seq} again, after record {Count}: it was inserted or moved";
            Span<byte> expected = stackalloc byte[HashLength];
            Hash(line[..^SuffixLength], expected);
            if (!stored.SequenceEqual(expected))
                return $"is record {seq}, and does not match its hash: it was edited or replaced{(seq == 1 || key is not null ? ", or the key is not the one that it was written with" : "")}";
        }

        stored.CopyTo(_head);
        (Count, Position) = (seq, position);
        return null;
    }

    public void Dispose() => _hasher.Dispose();

    private static (int Version, long Seq, SinkPosition Position)? Parse(ReadOnlySpan<byte> line)
    {
        var start = line.LastIndexOf(",\"v\":"u8);
        if (start < 0 || line.Length - start is > 200 || line.Length - start < SuffixLength || !line[^SuffixLength..].StartsWith(HashName) || !line.EndsWith("\"}"u8) || !line.StartsWith("{\"id\":\""u8))
            return null;
        try
        {
            var tail = JsonElement.Parse([(byte)'{', .. line[(start + 1)..]]);
            var id = line[7..];
            var position = Replication.Position.Parse(Encoding.ASCII.GetString(id[..id.IndexOf((byte)'"')]));
            return (tail.GetProperty("v").GetInt32(), tail.GetProperty("seq").GetInt64(), new SinkPosition(tail.GetProperty("source").GetInt64(), tail.GetProperty("epoch").GetInt64(), position));
        }
        catch (Exception e) when (e is JsonException or FormatException or KeyNotFoundException or InvalidOperationException)
        {
            return null;
        }
    }

    private void Hash(ReadOnlySpan<byte> body, Span<byte> hex)
    {
        Span<byte> hash = stackalloc byte[HashLength / 2];
        _hasher.AppendData(_head);
        _hasher.AppendData(body);
        _hasher.GetHashAndReset(hash);
        Convert.TryToHexStringLower(hash, hex, out _);
    }
}
