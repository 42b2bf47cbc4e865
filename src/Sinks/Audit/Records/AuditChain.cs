using System.Buffers;
using System.Runtime.InteropServices;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Audit.Records;

/// <summary>
/// Seals and checks records, and tracks the end of their chain. A record's hash covers the previous record's hash, and then the
/// record up to <c>,"hash"</c>. An erasable record counts in the form that it has after an erasure.
/// </summary>
/// <param name="key">The secret of the HMAC. Null for a log without one.</param>
/// <param name="tracksPlainHash">Whether to work out <see cref="ChainLink.PlainHash"/> beside an HMAC.</param>
internal sealed class AuditChain(string? key, bool tracksPlainHash = false) : IDisposable
{
    private const int HashLength = RecordTail.HashLength;

    private readonly Sha256 _sha256 = new();
    private readonly IncrementalHash? _hmac =
        key is null ? null : IncrementalHash.CreateHMAC(HashAlgorithmName.SHA256, Encoding.UTF8.GetBytes(key));

    private readonly bool _tracksPlainHash = tracksPlainHash;
    private readonly byte[] _head = Encoding.ASCII.GetBytes(ChainLink.Start.Hash);
    private readonly byte[] _plainHead = Encoding.ASCII.GetBytes(ChainLink.Start.Hash);
    private readonly byte[] _expected = new byte[HashLength];

    // This is what a hash covers. Its first bytes are left for the previous hash, so that one call hashes all of it.
    private ArrayBufferWriter<byte> _covered = new();
    private bool _knowsPlainHead = tracksPlainHash;

    /// <summary>Whether a log that turns out to have a key is followed without it. Signatures must then prove its records.</summary>
    public bool MayLackKey { get; init; }

    /// <summary>Whether the stored hashes cannot be checked, so that only <see cref="ChainLink.PlainHash"/> covers the records.</summary>
    public bool LacksKey { get; private set; }

    /// <summary>The last record's number, from 1.</summary>
    public long Count { get; private set; }

    /// <summary>The end of the last record that was followed.</summary>
    public RecordTail Tail { get; private set; }

    public ChainLink Link
    {
        get
        {
            var hash = Encoding.ASCII.GetString(_head);
            if (_hmac is null && !LacksKey)
                return new ChainLink(Count, hash, hash);
            return new ChainLink(Count, hash, _knowsPlainHead ? Encoding.ASCII.GetString(_plainHead) : null);
        }
    }

    public bool HasHead(ReadOnlySpan<byte> hash) => hash.SequenceEqual(_head);

    /// <summary>Goes on from a record that is not read.</summary>
    public void Resume(ChainLink link)
    {
        Count = link.Seq;
        Encoding.ASCII.GetBytes(link.Hash, _head);
        LacksKey = MayLackKey && link.Hash != link.PlainHash;
        _knowsPlainHead = (_tracksPlainHash || LacksKey) && link.PlainHash is not null;
        Encoding.ASCII.GetBytes(link.PlainHash ?? link.Hash, _plainHead);
    }

    /// <summary>Ends the record that starts at <paramref name="start"/>, which is an event without its closing brace.</summary>
    /// <param name="output">Holds the record.</param>
    /// <param name="start">Where the record starts.</param>
    /// <param name="history">The history that the event belongs to.</param>
    /// <param name="version">The format's version.</param>
    /// <param name="valuesLength">The length of the key, the rows and the salt of an erasable record.</param>
    public void Seal(ArrayBufferWriter<byte> output, int start, History history, int version, int valuesLength = 0)
    {
        var members = new SpanWriter(output, 150 + history.Pipeline.Length);
        members.Write(",\"pipeline\":\""u8);
        Span<byte> pipeline = stackalloc byte[history.Pipeline.Length];
        var pipelineLength = Encoding.ASCII.GetBytes(history.Pipeline, pipeline);
        members.Write(pipeline[..pipelineLength]);
        members.Write("\",\"timeline\":"u8);
        members.Write(history.Timeline);
        members.Write(",\"v\":"u8);
        members.Write(version);
        members.Write(",\"source\":"u8);
        members.Write(history.Source);
        members.Write(",\"epoch\":"u8);
        members.Write(history.Epoch);
        members.Write(",\"seq\":"u8);
        Count++;
        members.Write(Count);
        members.Advance();

        var body = output.WrittenSpan[start..];
        var valuesStart = valuesLength > 0 ? RecordTail.StartOfValues(body) : 0;
        Cover(body, new RecordTail(version, Count) { SeqEnd = body.Length, ValuesStart = valuesStart, ValuesLength = valuesLength });
        Hash(_hmac, _head, _head);
        AdvancePlainHead();

        var end = new SpanWriter(output, 32 + RecordTail.SuffixLength);
        if (valuesLength > 0)
        {
            end.Write(RecordTail.SizeName);
            end.Write(valuesLength);
        }

        end.Write(RecordTail.HashName);
        end.Write(_head);
        end.Write("\"}\n"u8);
        end.Advance();
    }

    /// <summary>Advances the chain over a stored record.</summary>
    /// <param name="line">The record.</param>
    /// <param name="isTrusted">Whether to accept its number and hash unchecked, so that the chain is checked from there on.</param>
    /// <returns>Null if it is the next record. Otherwise what is wrong with it, worded to follow the record's name in a sentence.</returns>
    public string? Follow(ReadOnlySpan<byte> line, bool isTrusted = false)
    {
        if (RecordTail.Of(line) is not { } tail)
            return "is not a record";
        if (tail.Version is not (RecordTail.PlainVersion or RecordTail.ErasableVersion))
            return $"has format version {tail.Version}, and this cdc reads up to version {RecordTail.ErasableVersion}";
        if (isTrusted)
            _knowsPlainHead = false;
        else if (Check(line, tail) is { } problem)
            return problem;

        RecordTail.HashOf(line).CopyTo(_head);
        Count = tail.Seq;
        Tail = tail;
        return null;
    }

    public void Dispose()
    {
        _sha256.Dispose();
        _hmac?.Dispose();
    }

    private string? Check(ReadOnlySpan<byte> line, RecordTail tail)
    {
        var seq = tail.Seq;
        if (seq > Count + 1)
            return $"is record {seq}, where record {Count + 1} should be: records were removed or moved";
        if (seq <= Count)
            return $"is record {seq} again, after record {Count}: it was inserted or moved";

        Cover(line[..^RecordTail.SuffixLength], tail);
        if (!LacksKey && !Matches(RecordTail.HashOf(line)))
        {
            // Only the first record can show that the log has a key. Signatures say later whether that was true.
            if (!MayLackKey || seq != 1)
            {
                var keyHint = seq == 1 || _hmac is not null ? ", or the key is not the one that it was written with" : "";
                return $"is record {seq}, and does not match its hash: it was edited or replaced{keyHint}";
            }

            LacksKey = true;
            _knowsPlainHead = true;
        }

        AdvancePlainHead();
        return null;
    }

    private bool Matches(ReadOnlySpan<byte> stored)
    {
        Hash(_hmac, _head, _expected);
        return stored.SequenceEqual(_expected);
    }

    private void AdvancePlainHead()
    {
        if (_knowsPlainHead && (_hmac is not null || LacksKey))
            Hash(hmac: null, _plainHead, _plainHead);
    }

    private void Cover(ReadOnlySpan<byte> body, RecordTail tail)
    {
        if (_covered.Capacity > 16 * 1024 * 1024)
            _covered = new();
        _covered.ResetWrittenCount();
        _covered.Write(_head);
        if (tail.IsErasable)
            tail.WriteErasedBody(body, _sha256, _covered);
        else
            _covered.Write(body);
    }

    private void Hash(IncrementalHash? hmac, ReadOnlySpan<byte> previous, Span<byte> hex)
    {
        var covered = MemoryMarshal.AsMemory(_covered.WrittenMemory).Span;
        previous.CopyTo(covered);
        Span<byte> hash = stackalloc byte[HashLength / 2];
        if (hmac is null)
        {
            _sha256.Hash(covered, hash);
        }
        else
        {
            hmac.AppendData(covered);
            hmac.GetHashAndReset(hash);
        }

        Convert.TryToHexStringLower(hash, hex, out _);
    }
}
