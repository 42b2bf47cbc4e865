using System.Buffers;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Audit;

/// <summary>
/// Writes and checks records of format version 1, and tracks the end of their chain. A record is an event whose last members are
/// <c>"pipeline":"P","timeline":T,"v":1,"source":S,"epoch":E,"seq":N,"hash":"H"</c>.
/// H covers the previous record's H and this line up to <c>,"hash"</c>.
/// </summary>
internal sealed class AuditChain(string? key) : IDisposable
{
    private const int Version = 1;
    private const int HashLength = 64;

    private readonly IncrementalHash _hasher = key is null
        ? IncrementalHash.CreateHash(HashAlgorithmName.SHA256)
        : IncrementalHash.CreateHMAC(HashAlgorithmName.SHA256, Encoding.UTF8.GetBytes(key));

    private readonly byte[] _head = Encoding.ASCII.GetBytes(new string('0', HashLength));
    private readonly ArrayBufferWriter<byte> _lastRecord = new(), _lastOfTransaction = new();

    /// <summary>The last record's number, from 1.</summary>
    public long Count { get; private set; }

    /// <summary>The last record's hash.</summary>
    public string Head => Encoding.ASCII.GetString(_head);

    /// <summary>The id of the last record.</summary>
    public Position Last { get; private set; }

    private static ReadOnlySpan<byte> HashName => ",\"hash\":\""u8;

    private static int SuffixLength => HashName.Length + HashLength + 2;

    public bool HasHead(ReadOnlySpan<byte> hash) => hash.SequenceEqual(_head);

    /// <summary>Ends the record that starts at <paramref name="start"/>: an event without its closing brace.</summary>
    public void Seal(ArrayBufferWriter<byte> output, int start, History history, Position id)
    {
        var tail = new SpanWriter(output, 150 + history.Pipeline.Length);
        tail.Write(",\"pipeline\":\""u8);
        Span<byte> pipeline = stackalloc byte[history.Pipeline.Length];
        var pipelineLength = Encoding.ASCII.GetBytes(history.Pipeline, pipeline);
        tail.Write(pipeline[..pipelineLength]);
        tail.Write("\",\"timeline\":"u8);
        tail.Write(history.Timeline);
        tail.Write(",\"v\":1,\"source\":"u8);
        tail.Write(history.Source);
        tail.Write(",\"epoch\":"u8);
        tail.Write(history.Epoch);
        tail.Write(",\"seq\":"u8);
        Count++;
        tail.Write(Count);
        tail.Advance();
        Hash(output.WrittenSpan[start..], _head);
        output.Write(HashName);
        output.Write(_head);
        output.Write("\"}\n"u8);
        Last = id;
    }

    /// <summary>Advances the chain over a stored record.</summary>
    /// <param name="line">The record.</param>
    /// <param name="isTrusted">Whether to accept its number and hash unchecked, so that the chain is checked from there on.</param>
    /// <returns>Null if it is the next record. Otherwise what is wrong with it, worded to follow the record's name in a sentence.</returns>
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
            {
                return seq > Count
                    ? $"is record {seq}, where record {Count + 1} should be: records were removed or moved"
                    : $"is record {seq} again, after record {Count}: it was inserted or moved";
            }

            Span<byte> expected = stackalloc byte[HashLength];
            Hash(line[..^SuffixLength], expected);
            if (!stored.SequenceEqual(expected))
            {
                var keyHint = seq == 1 || key is not null ? ", or the key is not the one that it was written with" : "";
                return $"is record {seq}, and does not match its hash: it was edited or replaced{keyHint}";
            }
        }

        stored.CopyTo(_head);
        Count = seq;
        Last = position;
        Keep(line, _lastRecord);
        if (position is { Ordinal: > 0, Sequence: 0 })
            Keep(line, _lastOfTransaction);
        return null;

        static void Keep(ReadOnlySpan<byte> line, ArrayBufferWriter<byte> kept)
        {
            kept.ResetWrittenCount();
            kept.Write(line);
        }
    }

    /// <summary>Where the records that were followed end. Null if there were none.</summary>
    public Bookmark? ReadBookmark()
    {
        if (_lastRecord.WrittenCount == 0)
            return null;
        using var last = JsonValues.Parse(_lastRecord.WrittenMemory);
        using var streamed = _lastOfTransaction.WrittenCount > 0 ? JsonValues.Parse(_lastOfTransaction.WrittenMemory) : null;
        var bookmark = new Bookmark(HistoryOf(last.RootElement), Last);
        if (streamed?.RootElement is not { } change || HistoryOf(change).Epoch != bookmark.History.Epoch)
            return bookmark;
        return bookmark with
        {
            CommitLsn = Lsn.Parse(change.GetProperty("lsn").GetString()!),
            CommittedAt = change.GetProperty("committedAt").GetDateTimeOffset().UtcDateTime,
        };

        // An existing log may hold records that have neither the pipeline nor the timeline.
        static History HistoryOf(JsonElement record) => new(
            record.TryGetProperty("pipeline", out var pipeline) ? pipeline.GetString()! : "",
            record.GetProperty("source").GetInt64(),
            record.GetProperty("epoch").GetInt64(),
            record.TryGetProperty("timeline", out var timeline) ? timeline.GetUInt32() : 0);
    }

    public void Dispose() => _hasher.Dispose();

    private static (int Version, long Seq, Position Position)? Parse(ReadOnlySpan<byte> line)
    {
        var start = line.LastIndexOf(",\"v\":"u8);
        if (start < 0)
            return null;
        var tailLength = line.Length - start;
        if (tailLength > 200 || tailLength < SuffixLength)
            return null;
        var endsWithHash = line[^SuffixLength..].StartsWith(HashName) && line.EndsWith("\"}"u8);
        if (!endsWithHash || !line.StartsWith("{\"id\":\""u8))
            return null;
        try
        {
            var tail = JsonElement.Parse([(byte)'{', .. line[(start + 1)..]]);
            var id = line[7..];
            var position = Position.Parse(Encoding.ASCII.GetString(id[..id.IndexOf((byte)'"')]));
            return (tail.GetProperty("v").GetInt32(), tail.GetProperty("seq").GetInt64(), position);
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
