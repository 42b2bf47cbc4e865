using System.Text.Json;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Signing;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Sinks.Audit.Checking;

/// <summary>
/// Checks runs of records against their hashes and signatures, and gathers what the checks of the whole need: the notes, and the
/// records that were blanked. Each problem that it returns is a full sentence.
/// </summary>
/// <param name="key">The log's secret, if there is one.</param>
/// <param name="publicKeys">The keys that the signatures are checked with. Null leaves signatures unchecked.</param>
/// <param name="tracksPlainHash">Whether <see cref="Link"/> must have the plain hash.</param>
internal sealed class ChainCheck(string? key, IReadOnlyList<SigningKey>? publicKeys = null, bool tracksPlainHash = false) : IDisposable
{
    private readonly AuditChain _chain = new(key, tracksPlainHash || publicKeys is not null)
    {
        MayLackKey = key is null && publicKeys is not null,
    };

    private readonly List<(long After, long Last)> _runs = [];
    private readonly Dictionary<long, string> _erased = [];
    private long _provenUpTo;

    /// <summary>Gets each record that has passed.</summary>
    public Action<StoredRecord>? OnRecord { get; init; }

    /// <summary>Signed records that were kept elsewhere, by number. The log must have the same.</summary>
    public ILookup<long, AuditNote>? Copies { get; init; }

    /// <summary>A hash that was kept elsewhere. It becomes null once a record has it.</summary>
    public byte[]? MissingHead { get; set; }

    public ChainLink Link => _chain.Link;

    /// <summary>The number of the last record that has passed.</summary>
    public long Count => _chain.Count;

    /// <summary>How many records have passed.</summary>
    public long Records { get; private set; }

    /// <summary>The last record that a valid signature covers. Zero if there is none.</summary>
    public long SignedUpTo { get; private set; }

    /// <summary>The notes that have passed, apart from checkpoints.</summary>
    public List<AuditNote> Notes { get; } = [];

    public LogEnd End { get; } = new();

    /// <summary>Checks a store's records from a place in the chain on.</summary>
    /// <param name="store">The log or an archive.</param>
    /// <param name="start">Where the chain stands before them.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    /// <param name="stopsAt">Says which record is the first that is left unchecked.</param>
    public async Task<string?> ReadAsync(
        AuditStore store, ChainLink start, CancellationToken cancellationToken, Func<StoredRecord, bool>? stopsAt = null)
    {
        _chain.Resume(start);
        _provenUpTo = start.Seq;
        NoteHead();
        try
        {
            await foreach (var record in store.ReadAsync(start.Seq + 1, cancellationToken))
            {
                cancellationToken.ThrowIfCancellationRequested();
                if (TryFollow(record, stopsAt, out var problem))
                    continue;
                return problem is null ? null : $"{record} {problem}.";
            }

            return null;
        }
        finally
        {
            _runs.Add((start.Seq, _chain.Count));
        }
    }

    /// <summary>Checks a copy of a note by itself. With public keys, it may still be unsigned.</summary>
    public bool IsSound(AuditNote note)
    {
        if (note.Previous is not { } previous)
            return false;
        using var chain = new AuditChain(key) { MayLackKey = _chain.MayLackKey };
        chain.Resume(previous);
        return chain.Follow(note.Line) is null && (publicKeys is null || note.Signature is null || IsSigned(note));
    }

    /// <summary>Whether a note has a valid signature of its own.</summary>
    public bool IsSigned(AuditNote note) =>
        note.Signature is { } signature && publicKeys?.Any(each => each.Verifies(note.SignedBytes, signature)) == true;

    /// <summary>Finds a blanked record that none of these erasure records names.</summary>
    public string? FindUnexplainedErasure(IEnumerable<AuditNote> notes)
    {
        var explained = notes.SelectMany(note => note.Erasure?.Records ?? []).ToHashSet();
        var seq = _erased.Keys.Where(seq => !explained.Contains(seq)).DefaultIfEmpty().Min();
        var kind = publicKeys is null ? "erasure record" : "signed erasure record";
        return seq == 0 ? null : $"{_erased[seq]} is record {seq}, whose values were removed, and no {kind} names it: that is tampering.";
    }

    /// <summary>Whether an erasure record names a record that has passed and still has its values.</summary>
    public bool IsUnfinished(AuditNote note) =>
        note.Erasure?.Records.Any(seq => !_erased.ContainsKey(seq) && _runs.Exists(run => seq > run.After && seq <= run.Last)) == true;

    public void Dispose() => _chain.Dispose();

    /// <summary>Returns false, and no problem, at the record where the run stops.</summary>
    private bool TryFollow(StoredRecord record, Func<StoredRecord, bool>? stopsAt, out string? problem)
    {
        try
        {
            problem = null;
            if (stopsAt?.Invoke(record) == true)
                return false;
            problem = Follow(record);
        }
        catch (Exception e) when (e is JsonException or FormatException or KeyNotFoundException or InvalidOperationException
            or ArgumentOutOfRangeException or IndexOutOfRangeException)
        {
            // Without a key, anyone can give a line of any content the right hash.
            problem = "is not a record";
        }

        return problem is null;
    }

    private string? Follow(StoredRecord record)
    {
        var line = record.Bytes.Span;
        var note = AuditNote.In(line);
        var before = note?.Previous is null ? null : _chain.Link;
        var problem = record.Problem ?? _chain.Follow(line) ?? (before is null ? null : CheckNote(note!, before));
        if (problem is not null)
            return problem;

        var seq = _chain.Count;
        foreach (var copy in Copies?.Contains(seq) == true ? Copies[seq] : [])
        {
            if (!line.SequenceEqual(copy.Line))
                return $"is record {seq}, and differs from the checkpoint that was kept elsewhere: the log was written anew";
        }

        if (_chain.Tail.IsErased)
            _erased[seq] = record.ToString();
        if (note is { Kind: not NoteKind.Checkpoint })
            Notes.Add(note);
        End.Add(line, note);
        NoteHead();
        OnRecord?.Invoke(record);
        Records++;
        return null;
    }

    private string? CheckNote(AuditNote note, ChainLink before)
    {
        var isChecked = publicKeys is not null && note.Signature is not null;
        if (isChecked && !IsSigned(note))
            return $"is record {note.Record}, and its signature is not that of the public key: it was forged, or the key is another";
        var previous = isChecked ? note.Previous : note.Previous! with { PlainHash = before.PlainHash };
        if (previous != before)
        {
            return $"is record {note.Record}, and vouches for other records than the log has: "
                + $"one from {_provenUpTo + 1} to {before.Seq} was edited or replaced";
        }

        if (isChecked && _chain.LacksKey && before.Hash == before.PlainHash)
            return $"is record {note.Record}, and says that the log has no key, though the first record's hash does not fit that";
        if (isChecked)
            SignedUpTo = _provenUpTo = note.Record;
        return null;
    }

    private void NoteHead()
    {
        if (MissingHead is not null && _chain.HasHead(MissingHead))
            MissingHead = null;
    }
}
