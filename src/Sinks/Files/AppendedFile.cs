using CdcService.Shared;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Files;

/// <summary>A file that is written to while what was written before is synced. One sync covers all the writes ahead of it.</summary>
internal sealed class AppendedFile(FileStream file) : IAsyncDisposable
{
    private readonly SafeFileHandle _handle = file.SafeFileHandle;
    private long _written = file.Position, _synced = file.Position;
    private bool _hasFailed;
    private Task _durable = Task.CompletedTask;

    public FileStream Stream => file;

    /// <summary>Whether someone else has removed, replaced or written to the file of that name.</summary>
    public bool IsDisturbed => !FileIdentity.IsAt(_handle, file.Name) || RandomAccess.GetLength(_handle) != file.Position;

    /// <summary>Completes when all that was appended is on disk. After one failure it always fails, since a later sync would prove nothing.</summary>
    public Task Durable => _durable;

    public void Append(Action write)
    {
        _hasFailed = true;
        write();
        _hasFailed = false;
        Volatile.Write(ref _written, file.Position);
        _durable = SyncAsync(_durable, file.Position);
    }

    /// <summary>After a failure the file is cut back, so that nothing of doubtful durability stays in it.</summary>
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
        await earlier.ConfigureAwait(ConfigureAwaitOptions.ForceYielding);
        if (_synced >= end)
            return;
        var covered = Volatile.Read(ref _written);
        Disk.Sync(_handle);
        _synced = covered;
    }
}
