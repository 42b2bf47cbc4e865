using System.Buffers;
using System.Runtime.InteropServices;
using System.Text;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>Makes the index of one segment from its records, which must be sound.</summary>
/// <param name="previousHash">The hash of the record before the segment. Empty if there is none.</param>
internal sealed class SegmentIndexBuilder(string previousHash)
{
    private readonly List<ulong> _entries = [];
    private readonly List<long> _erased = [];
    private readonly byte[] _lastHash = new byte[RecordTail.HashLength];

    // A run of records of one table or transaction in one block needs one entry.
    private readonly ArrayBufferWriter<byte> _table = new(), _transaction = new(), _key = new();
    private long _length, _block, _first, _last;
    private DateTime _earliest = DateTime.MaxValue, _latest = DateTime.MinValue;

    public bool IsEmpty => _length == 0;

    public string LastHash => IsEmpty ? previousHash : Encoding.ASCII.GetString(_lastHash);

    public void AddLines(ReadOnlySpan<byte> lines)
    {
        while (!lines.IsEmpty)
        {
            var length = lines.IndexOf((byte)'\n');
            Add(lines[..length]);
            lines = lines[(length + 1)..];
        }
    }

    public void Add(ReadOnlySpan<byte> line)
    {
        if (_length - _block >= IndexTerm.BlockBytes)
        {
            _block = _length;
            _table.ResetWrittenCount();
            _transaction.ResetWrittenCount();
        }

        var tail = RecordTail.Of(line)!.Value;
        var fields = new RecordFields(line, tail);
        if (!fields.Table.IsEmpty)
            AddRow(fields);
        else if (AuditNote.In(line) is { Kind: not NoteKind.Checkpoint })
            AddEntry(IndexTerm.Of(TermKind.Note));
        AddTransaction(fields);
        if (tail.IsErased)
            _erased.Add(tail.Seq);

        _first = IsEmpty ? tail.Seq : _first;
        _last = tail.Seq;
        RecordTail.HashOf(line).CopyTo(_lastHash);
        _length += line.Length + 1;
    }

    /// <summary>Starts over for the segment that follows, and keeps the memory.</summary>
    public void BeginNextSegment()
    {
        previousHash = LastHash;
        _entries.Clear();
        _erased.Clear();
        _table.ResetWrittenCount();
        _transaction.ResetWrittenCount();
        _length = _block = 0;
        _earliest = DateTime.MaxValue;
        _latest = DateTime.MinValue;
    }

    /// <summary>Returns what <see cref="Write"/> writes.</summary>
    public byte[] Build(DateTime writtenAt, string? key)
    {
        using var content = new MemoryStream();
        Write(content, writtenAt, key);
        return content.ToArray();
    }

    /// <param name="output">Gets the index.</param>
    /// <param name="writtenAt">When the segment was last written.</param>
    /// <param name="key">The log's secret, if it has one.</param>
    public void Write(Stream output, DateTime writtenAt, string? key)
    {
        var entries = CollectionsMarshal.AsSpan(_entries);
        entries.Sort();
        var summary = new SegmentSummary(_length, writtenAt, _first, _last, previousHash, LastHash, _earliest, _latest, [.. _erased]);
        SegmentIndex.Write(output, summary, entries, key);
    }

    private static bool TryReplace(ArrayBufferWriter<byte> last, ReadOnlySpan<byte> next)
    {
        if (last.WrittenSpan.SequenceEqual(next))
            return false;
        last.ResetWrittenCount();
        last.Write(next);
        return true;
    }

    private void AddRow(in RecordFields fields)
    {
        if (TryReplace(_table, fields.Table))
            AddEntry(IndexTerm.Of(TermKind.Table, fields.Table));
        if (fields.IsTruncate)
            AddEntry(IndexTerm.Of(TermKind.Truncate, fields.Table));
        if (!fields.HasKey)
            return;

        _key.ResetWrittenCount();
        fields.WriteKey(_key, (byte)',');
        AddEntry(IndexTerm.Of(TermKind.Key, fields.Table, _key.WrittenSpan));
        _key.ResetWrittenCount();
        if (fields.TryWriteOldKey(_key, (byte)','))
            AddEntry(IndexTerm.Of(TermKind.Key, fields.Table, _key.WrittenSpan));
    }

    private void AddTransaction(in RecordFields fields)
    {
        if (fields.Xid is not { } xid)
        {
            AddTime(fields.Time);
            return;
        }

        if (!TryReplace(_transaction, fields.TransactionAndContext))
            return;
        AddTime(fields.Time);
        AddEntry(IndexTerm.OfTransaction(xid));
        if (fields.Context.IsEmpty)
            return;
        foreach (var (name, value) in fields.ContextMembers())
            AddEntry(IndexTerm.Of(TermKind.Context, Encoding.UTF8.GetBytes(name), Encoding.UTF8.GetBytes(value)));
    }

    private void AddTime(DateTime time)
    {
        _earliest = time < _earliest ? time : _earliest;
        _latest = time > _latest ? time : _latest;
    }

    private void AddEntry(ulong term)
    {
        var entry = term | (ulong)_block;
        if (_entries.Count == 0 || _entries[^1] != entry)
            _entries.Add(entry);
    }
}
