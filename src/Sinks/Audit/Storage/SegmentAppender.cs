using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Lines;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>Appends to the last segment of a directory. The service also indexes each segment from the lines that it writes.</summary>
internal sealed class SegmentAppender(SegmentFiles files, long segmentBytes, string? key, bool isService) : AuditAppender
{
    // An index is held in memory until its segment is closed. That of a larger segment is left to the first question.
    private const long LargestIndexed = 1024 * 1024 * 1024;

    private SafeFileHandle? _serviceLock, _endLock;
    private AppendedFile? _segment;
    private SegmentIndexBuilder? _index;
    private long? _stamp;
    private bool _hasFailed;

    public override long Room => IsFull ? segmentBytes : segmentBytes - _segment!.Stream.Position;

    private bool IsFull => _segment is null || _segment.Stream.Position >= segmentBytes;

    private bool Indexes => isService && segmentBytes <= LargestIndexed;

    public override Task OpenAsync(CancellationToken cancellationToken)
    {
        if (!isService)
            return Task.CompletedTask;
        Disk.CreateDirectory(files.Directory);
        _serviceLock = File.OpenHandle(files.ServiceLock, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);

        // A reader may have no right to create the lock that it shares.
        if (!File.Exists(files.RemovalLock))
            SegmentFiles.Create(files.RemovalLock).Dispose();
        return Task.CompletedTask;
    }

    public override async Task<bool> LockAsync(long count, CancellationToken cancellationToken)
    {
        _endLock = await files.LockEndAsync(cancellationToken);
        if (!isService)
            SegmentFiles.Stamp(_endLock);
        var stamp = SegmentFiles.StampOf(_endLock);
        if (stamp != _stamp)
        {
            await CloseSegmentAsync();
            _stamp = stamp;
            return true;
        }

        if (_segment is { IsDisturbed: true })
        {
            throw new SinkException(
                $"{_segment.Stream.Name} was changed or removed by someone else, and is not written to. Run cdc audit verify.");
        }

        return false;
    }

    /// <summary>The last segment is checked whole. The one before it ends with a checkpoint if the log is signed.</summary>
    public override async IAsyncEnumerable<(StoredRecord Record, bool IsTrusted)> ReadTailAsync(
        bool fromCheckpoint, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        _index = Indexes ? new SegmentIndexBuilder("") : null;
        if (files.List() is not [.., var last] segments)
            yield break;

        var isFirst = true;
        var hash = new byte[RecordTail.HashLength];
        foreach (var record in segments is [.., var before, _] ? SegmentFiles.Read(before, isLast: false) : [])
        {
            yield return (record, true);
            RecordTail.HashOf(record.Bytes.Span).CopyTo(hash);
            isFirst = false;
        }

        _index = Indexes ? new SegmentIndexBuilder(isFirst ? "" : Encoding.ASCII.GetString(hash)) : null;
        long length = 0;
        foreach (var record in SegmentFiles.Read(last, isLast: true))
        {
            yield return (record, isFirst && record.Seq > 1);
            isFirst = false;
            _index?.Add(record.Bytes.Span);
            length += record.Bytes.Length + 1;
        }

        var file = new FileStream(last, FileMode.Open, FileAccess.ReadWrite, FileShare.ReadWrite | FileShare.Delete, bufferSize: 0);
        RepairEnd(file, length);
        _segment = new AppendedFile(file);
    }

    public override async Task AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken)
    {
        var segment = IsFull ? await NextSegmentAsync(first) : _segment!;
        segment.AppendWithoutSync(() => segment.Stream.Write(lines.Span));
        _index?.AddLines(lines.Span);
    }

    public override Task<Acknowledgement> CommitAsync(CancellationToken cancellationToken)
    {
        Unlock();
        return Task.FromResult(Acknowledgement.When(_segment?.Durable ?? Task.CompletedTask));
    }

    public override ValueTask AbortAsync()
    {
        _hasFailed = true;
        Unlock();
        return default;
    }

    public override async ValueTask DisposeAsync()
    {
        using (_serviceLock)
        {
            if (_segment is null)
                return;
            await _segment.Durable.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

            // After a failure the segment is cut back to what was synced. That must not take away what another has added since.
            using var endLock = await TryLockEndAsync();
            if (endLock is null || SegmentFiles.StampOf(endLock) != _stamp || !isService)
                await _segment.Stream.DisposeAsync();
            else if (!_hasFailed && _segment.Durable.IsCompletedSuccessfully && !_segment.IsDisturbed)
                SaveIndex();
            await _segment.DisposeAsync();
        }
    }

    /// <summary>
    /// Cuts off a torn record, which was never acknowledged and is delivered again. A record that lacks only its line break is kept.
    /// </summary>
    private static void RepairEnd(FileStream segment, long wholeLength)
    {
        segment.Position = segment.Length;
        if (segment.Length < wholeLength)
            segment.WriteByte((byte)'\n');
        else if (segment.Length > wholeLength)
            segment.SetLength(wholeLength);

        // What a killed process wrote may not be on disk yet, and its changes are about to be acknowledged as recorded.
        Disk.Sync(segment.SafeFileHandle);
        segment.Position = segment.Length;
    }

    private async Task<SafeFileHandle?> TryLockEndAsync()
    {
        try
        {
            return await files.LockEndAsync(CancellationToken.None);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            return null;
        }
    }

    /// <summary>One sync covers all the pieces that were appended under the lock.</summary>
    private void Unlock()
    {
        _segment?.BeginSync();
        _endLock?.Dispose();
        _endLock = null;
    }

    /// <summary>Only the last segment may be torn by a crash, so the one before is synced first.</summary>
    private async Task<AppendedFile> NextSegmentAsync(long first)
    {
        if (_segment is not null)
        {
            SaveIndex();
            _index?.BeginNextSegment();
        }

        await CloseSegmentAsync();
        _segment = new AppendedFile(SegmentFiles.Create(files.PathOf(first)));
        Disk.SyncDirectory(files.Directory);
        return _segment;
    }

    private async Task CloseSegmentAsync()
    {
        _segment?.BeginSync();
        await (_segment?.Durable ?? Task.CompletedTask);
        await (_segment?.DisposeAsync() ?? default);
        _segment = null;
    }

    /// <summary>This runs under the lock on the end, so no erasure can have changed the segment since it was indexed.</summary>
    private void SaveIndex()
    {
        var segment = _segment!.Stream.Name;
        var writtenAt = File.GetLastWriteTimeUtc(_segment.Stream.SafeFileHandle);
        if (_index is { IsEmpty: false } index)
            SegmentIndex.TrySave(files, segment, file => index.Write(file, writtenAt, key));
    }
}
