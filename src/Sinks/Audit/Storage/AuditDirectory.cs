using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>An audit log, or an archive of one, kept as a directory of files that are called segments.</summary>
internal sealed class AuditDirectory(string directory, string? key) : AuditStore
{
    private static readonly TimeSpan Patience = TimeSpan.FromMinutes(30);

    private readonly SegmentFiles _files = new(directory);
    private SafeFileHandle? _lock;

    public override AuditIndex Index => field ??= new DirectoryIndex(_files, key);

    public override async Task BeginReadingAsync(CancellationToken cancellationToken)
    {
        RequireDirectory();
        _lock = await FileLock.ShareAsync(_files.RemovalLock, Patience, cancellationToken);
    }

    public override Task BeginReadingAsWriterAsync(CancellationToken cancellationToken) => Task.CompletedTask;

    public override async Task BeginRemovingAsync(CancellationToken cancellationToken)
    {
        RequireDirectory();
        _lock = await FileLock.TakeAsync(_files.RemovalLock, Patience, cancellationToken);

        // What a killed process left half written may hold values that are about to be removed.
        foreach (var folder in new[] { directory, _files.IndexDirectory }.Where(Directory.Exists))
            Array.ForEach(Directory.GetFiles(folder, "*" + SegmentFiles.TemporarySuffix), File.Delete);
    }

    public override Task RequireRightAsync(string privilege, CancellationToken cancellationToken)
    {
        Disk.RequireWritable(directory);
        return Task.CompletedTask;
    }

    public override IAsyncEnumerable<StoredRecord> ReadAsync(long from, CancellationToken cancellationToken)
    {
        var segments = _files.List();
        var start = from > 1 ? Math.Max(0, Array.FindLastIndex(segments, path => SegmentFiles.FirstOf(path) <= from)) : 0;
        return segments[start..]
            .SelectMany(path => SegmentFiles.Read(path, isLast: path == segments[^1]))
            .SkipWhile(record => record.Seq < from)
            .ToAsyncEnumerable();
    }

    public override IAsyncEnumerable<AuditNote> ReadRemovalsAsync(CancellationToken cancellationToken) => _files.List()
        .Reverse()
        .SelectMany(path => SegmentFiles.Read(path, isLast: true)
            .Select(record => AuditNote.In(record.Bytes.Span))
            .OfType<AuditNote>()
            .Where(note => note.Kind is NoteKind.Erasure or NoteKind.Prune)
            .Reverse())
        .ToAsyncEnumerable();

    public override async Task<int> EraseAsync(long[] records, CancellationToken cancellationToken)
    {
        var wanted = records.ToHashSet();
        var segments = _files.List();
        var firsts = Array.ConvertAll(segments, SegmentFiles.FirstOf);
        var erased = 0;
        foreach (var index in records.Select(seq => IndexOfSegment(firsts, seq)).Distinct().Where(index => index >= 0))
        {
            var segment = segments[index];
            var count = SegmentFiles.Read(segment, isLast: true).Count(record => ToErase(record) is not null);
            if (count == 0)
                continue;
            using var endLock = await LockIfLastAsync(segment, cancellationToken);
            Rewrite(segment, record => ToErase(record) is { } tail ? tail.Erase(record.Bytes.Span) : record.Bytes);
            erased += count;
        }

        return erased;

        RecordTail? ToErase(StoredRecord record) =>
            RecordTail.Of(record.Bytes.Span) is { IsErasable: true } tail && wanted.Contains(tail.Seq) ? tail : null;
    }

    public override async Task DeleteAsync(long last, CancellationToken cancellationToken)
    {
        var segments = _files.List();
        var firstKept = IndexOfSegment(Array.ConvertAll(segments, SegmentFiles.FirstOf), last + 1);
        if (firstKept < 0)
            return;

        // Each name is synced, since a power cut must not bring back a segment that is older than one that stays deleted.
        foreach (var segment in segments[..firstKept])
        {
            // The service may be reading the segment before the last, to learn where the chain stands.
            using var endLock = await _files.LockEndAsync(cancellationToken);
            _files.DeleteIndex(segment);
            File.Delete(segment);
            Disk.SyncDirectory(directory);
        }

        // The segment is cut under its old name and then renamed, so that no two segments ever hold the same record.
        var straddling = segments[firstKept];
        if (straddling == _files.PathOf(last + 1))
            return;
        using (var endLock = await _files.LockEndAsync(cancellationToken))
        {
            SegmentFiles.Stamp(endLock);
            Rewrite(straddling, record => record.Seq <= last ? default : record.Bytes);
            File.Move(straddling, _files.PathOf(last + 1));
        }

        Disk.SyncDirectory(directory);
    }

    public override ValueTask DisposeAsync()
    {
        _lock?.Dispose();
        return default;
    }

    private static int IndexOfSegment(long[] firsts, long seq)
    {
        var found = Array.BinarySearch(firsts, seq);
        return found < 0 ? ~found - 1 : found;
    }

    private void RequireDirectory()
    {
        if (!Directory.Exists(directory))
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"There is no audit log at {directory}. Check the sink's directory, or run cdc run first.");
        }
    }

    /// <summary>A segment that is not the last under the lock is closed for good, and can be changed without it.</summary>
    private async Task<SafeFileHandle?> LockIfLastAsync(string segment, CancellationToken cancellationToken)
    {
        var endLock = await _files.LockEndAsync(cancellationToken);
        if (_files.List()[^1] != segment)
        {
            endLock.Dispose();
            return null;
        }

        SegmentFiles.Stamp(endLock);
        return endLock;
    }

    /// <summary>Replaces a segment in one step. A record for which <paramref name="change"/> gives no bytes is left out.</summary>
    private void Rewrite(string segment, Func<StoredRecord, ReadOnlyMemory<byte>> change)
    {
        var temporary = segment + SegmentFiles.TemporarySuffix;
        File.Delete(temporary);
        using (var file = SegmentFiles.Create(temporary, bufferSize: 256 * 1024))
        {
            if (!OperatingSystem.IsWindows())
                File.SetUnixFileMode(file.SafeFileHandle, File.GetUnixFileMode(segment));
            foreach (var line in SegmentFiles.Read(segment, isLast: true).Select(change).Where(line => !line.IsEmpty))
            {
                file.Write(line.Span);
                file.WriteByte((byte)'\n');
            }

            file.Flush();
            Disk.Sync(file.SafeFileHandle);
        }

        // The index has hashes of keys, so it goes first.
        _files.DeleteIndex(segment);
        Disk.Replace(temporary, segment);
        Disk.SyncDirectory(directory);
    }
}
