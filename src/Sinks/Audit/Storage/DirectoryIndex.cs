using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>
/// The index of a directory, which is one file for each segment. A file that is missing, damaged or older than its segment is built
/// from the segment, whose chain is checked on the way.
/// </summary>
internal sealed class DirectoryIndex(SegmentFiles files, string? key) : AuditIndex
{
    private readonly List<(string Segment, SegmentIndex Index)> _segments = [];

    public override Task<LogOutline?> OpenAsync(CancellationToken cancellationToken)
    {
        _segments.Clear();
        SegmentSummary? previous = null;
        var segments = files.List();
        foreach (var segment in segments)
        {
            cancellationToken.ThrowIfCancellationRequested();
            var isLast = segment == segments[^1];
            if (isLast && new FileInfo(segment).Length == 0)
                break;
            var index = TryOpen(segment, previous) ?? BuildAndSave(segment, previous, isLast);
            if (index is null)
                return Task.FromResult<LogOutline?>(null);
            _segments.Add((segment, index));
            previous = index.Summary;
        }

        var first = _segments.Count > 0 ? _segments[0].Index.Summary.First : 1;
        return Task.FromResult<LogOutline?>(new LogOutline(first, [.. _segments.SelectMany(each => each.Index.Summary.Erased)]));
    }

    public override IAsyncEnumerable<FoundRecord> FindAsync(Lookup lookup, CancellationToken cancellationToken)
    {
        var conditions = TermsOf(lookup);
        return Enumerable.Range(0, _segments.Count)
            .Where(at => !(_segments[at].Index.Summary.Latest < lookup.Since || _segments[at].Index.Summary.Earliest > lookup.Until))
            .SelectMany(at => Read(at, conditions.Count == 0 ? null : BlocksOf(at, conditions)))
            .ToAsyncEnumerable();
    }

    public override Task<string?> FindMismatchAsync(CancellationToken cancellationToken)
    {
        foreach (var segment in files.List())
        {
            cancellationToken.ThrowIfCancellationRequested();

            // An index that would not be used misleads nobody.
            if (TryOpen(segment, previous: null) is not { IsWhole: true } stored)
                continue;
            var builder = new SegmentIndexBuilder("");
            foreach (var line in LineReader.Read(segment, 0, stored.Summary.Length, 256 * 1024).Where(line => line.IsWhole))
                builder.Add(line.Bytes.Span);
            if (!stored.SaysTheSameAs(SegmentIndex.Of(builder.Build(stored.Summary.WrittenAt, key), key)))
                return Task.FromResult<string?>(files.IndexOf(segment));
        }

        return Task.FromResult<string?>(null);
    }

    public override async Task RebuildAsync(CancellationToken cancellationToken)
    {
        Disk.RequireWritable(files.IndexDirectory);
        if (Directory.Exists(files.IndexDirectory))
            Array.ForEach(Directory.GetFiles(files.IndexDirectory, "*.index"), File.Delete);
        await OpenAsync(cancellationToken);
    }

    /// <summary>A block must have one of the terms of each condition.</summary>
    private static List<ulong[]> TermsOf(Lookup lookup)
    {
        var conditions = new List<ulong[]>();
        if (lookup.OnlyNotes)
            conditions.Add([IndexTerm.Of(TermKind.Note)]);
        if (lookup.Xid is { } xid)
            conditions.Add([IndexTerm.OfTransaction(xid)]);
        foreach (var (name, value) in lookup.Context)
            conditions.Add([IndexTerm.Of(TermKind.Context, Encoding.UTF8.GetBytes(name), Encoding.UTF8.GetBytes(value))]);
        if (lookup.Table is null)
            return conditions;

        var table = Encoding.UTF8.GetBytes(lookup.Table);
        var keys = lookup.Keys?.Select(text => IndexTerm.Of(TermKind.Key, table, Encoding.UTF8.GetBytes(text)));
        conditions.Add(keys is null ? [IndexTerm.Of(TermKind.Table, table)] : [.. keys, IndexTerm.Of(TermKind.Truncate, table)]);
        return conditions;
    }

    private static long[]? TryFindBlocks(SegmentIndex index, List<ulong[]> conditions)
    {
        HashSet<long>? common = null;
        foreach (var terms in conditions)
        {
            var blocks = new HashSet<long>();
            foreach (var term in terms)
            {
                if (index.Find(term) is not { } found)
                    return null;
                blocks.UnionWith(found);
            }

            common?.IntersectWith(blocks);
            common ??= blocks;
        }

        return [.. common!.Order()];
    }

    private static string HashBefore(string segment, long offset)
    {
        using var file = File.OpenHandle(segment, share: FileShare.ReadWrite | FileShare.Delete);
        var hash = new byte[RecordTail.HashLength];
        RandomAccess.Read(file, hash, Math.Max(0, offset - "\"}\n".Length - hash.Length));
        return Encoding.ASCII.GetString(hash);
    }

    private long[] BlocksOf(int at, List<ulong[]> conditions)
    {
        var (segment, index) = _segments[at];
        if (TryFindBlocks(index, conditions) is { } blocks)
            return blocks;

        var rebuilt = BuildAndSave(segment, at > 0 ? _segments[at - 1].Index.Summary : null, isLast: at == _segments.Count - 1);
        _segments[at] = (segment, rebuilt ?? index);
        return (rebuilt is null ? null : TryFindBlocks(rebuilt, conditions))
            ?? throw new CdcException(CdcErrorKind.Failure, $"{segment} and its index are damaged. Run cdc audit verify.");
    }

    /// <summary>Reads some blocks of a segment, or all if <paramref name="blocks"/> is null.</summary>
    private IEnumerable<FoundRecord> Read(int at, long[]? blocks)
    {
        var segment = _segments[at].Segment;
        var summary = _segments[at].Index.Summary;
        var next = 0;
        while (next < (blocks?.Length ?? 1))
        {
            var block = blocks?[next] ?? 0;
            var position = block;
            var previousHash = block > 0 ? HashBefore(segment, block) : at > 0 ? summary.PreviousHash : "";
            next++;
            foreach (var line in LineReader.Read(segment, block, summary.Length, 2 * IndexTerm.BlockBytes))
            {
                var record = new StoredRecord(line.Bytes, segment, 0);
                yield return new FoundRecord(record with { Number = (record.Seq ?? summary.First) - summary.First + 1 }, previousHash);
                previousHash = null;
                position += line.Bytes.Length + 1;
                if (blocks is null || position - block < IndexTerm.BlockBytes)
                    continue;
                if (next == blocks.Length || blocks[next] != position)
                    break;
                block = blocks[next++];
            }
        }
    }

    private SegmentIndex? TryOpen(string segment, SegmentSummary? previous)
    {
        var file = new FileInfo(segment);
        if (SegmentIndex.TryOpen(files.IndexOf(segment), key) is not { Summary: var summary } index)
            return null;
        var isCurrent = summary.Length == file.Length && summary.WrittenAt == file.LastWriteTimeUtc;
        var follows = previous is null || (summary.First == previous.Last + 1 && summary.PreviousHash == previous.LastHash);
        return isCurrent && follows ? index : null;
    }

    /// <summary>Returns null if the segment is damaged.</summary>
    private SegmentIndex? BuildAndSave(string segment, SegmentSummary? previous, bool isLast)
    {
        var writtenAt = File.GetLastWriteTimeUtc(segment);
        var builder = new SegmentIndexBuilder(previous?.LastHash ?? "");
        using var chain = new AuditChain(key);
        if (previous is not null)
            chain.Resume(new ChainLink(previous.Last, previous.LastHash));
        try
        {
            foreach (var record in SegmentFiles.Read(segment, isLast))
            {
                var followsPrune = chain.Count == 0 && record.Seq > 1;
                if ((record.Problem ?? chain.Follow(record.Bytes.Span, isTrusted: followsPrune)) is not null)
                    return null;
                builder.Add(record.Bytes.Span);
            }
        }
        catch (Exception e) when (e is JsonException or InvalidOperationException or FormatException or ArgumentException
            or IndexOutOfRangeException)
        {
            return null;
        }

        if (builder.IsEmpty)
            return null;
        var content = builder.Build(writtenAt, key);
        var isSaved = SegmentIndex.TrySave(files, segment, file => file.Write(content));
        var saved = isSaved ? SegmentIndex.TryOpen(files.IndexOf(segment), key) : null;

        // The last segment may grow, and another process may then replace its file.
        return (isLast ? null : saved) ?? SegmentIndex.Of(content, key);
    }
}
