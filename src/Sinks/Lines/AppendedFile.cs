using System.Diagnostics;
using CdcService.Shared;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Lines;

/// <summary>A file that takes new writes while the earlier ones are being synced. One sync covers all the writes before it.</summary>
internal sealed class AppendedFile(FileStream file) : IAsyncDisposable
{
    // A sync costs more CPU than a small write does, and readers see the lines without it. So small writes share one.
    private const int SmallWrite = 16 * 1024;
    private static readonly TimeSpan SyncInterval = TimeSpan.FromMilliseconds(25);

    private readonly SafeFileHandle _handle = file.SafeFileHandle;
    private long _written = file.Position, _synced = file.Position;
    private long _syncedAt;
    private bool _hasFailed;
    private Task _durable = Task.CompletedTask;

    public FileStream Stream => file;

    /// <summary>Whether someone else has removed, replaced or written to the file of that name.</summary>
    public bool IsDisturbed => !FileIdentity.IsAt(_handle, file.Name) || RandomAccess.GetLength(_handle) != file.Position;

    /// <summary>
    /// Completes when all that was appended is on disk. After one failed sync it always fails, since a later sync that succeeds
    /// would not prove that the earlier data was written.
    /// </summary>
    public Task Durable => _durable;

    public void Append(Action write)
    {
        AppendWithoutSync(write);
        BeginSync();
    }

    /// <summary><see cref="Durable"/> covers this write only after the next <see cref="BeginSync"/>.</summary>
    public void AppendWithoutSync(Action write)
    {
        // The flag stays set if the write throws.
        _hasFailed = true;
        write();
        _hasFailed = false;
        Volatile.Write(ref _written, file.Position);
    }

    public void BeginSync() => _durable = SyncAsync(_durable, _written);

    /// <summary>After a failure the file is cut back to its last synced length, so that it keeps nothing that may not be on disk.</summary>
    public async ValueTask DisposeAsync()
    {
        await _durable.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await using (file)
        {
            if ((_hasFailed || _durable.IsFaulted) && file.CanWrite)
                file.SetLength(_synced);
        }
    }

    private async Task SyncAsync(Task earlier, long end)
    {
        // The writer must not wait for the disk, so this leaves its thread even if there is nothing else to wait for.
        await earlier.ConfigureAwait(earlier.IsCompleted ? ConfigureAwaitOptions.ForceYielding : ConfigureAwaitOptions.None);
        if (_synced >= end)
            return;
        var isSmall = Volatile.Read(ref _written) - _synced < SmallWrite;
        var untilDue = SyncInterval - Stopwatch.GetElapsedTime(_syncedAt);
        if (isSmall && untilDue > TimeSpan.Zero)
            await Task.Delay(untilDue);
        var covered = Volatile.Read(ref _written);
        Disk.Sync(_handle);
        _synced = covered;
        _syncedAt = Stopwatch.GetTimestamp();
    }
}
