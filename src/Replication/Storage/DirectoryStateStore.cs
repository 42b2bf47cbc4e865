using CdcService.Shared;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Replication.Storage;

/// <summary>
/// Keeps each document in a file. The instance that has locked the file <c>lock</c> holds the state, and that lock ends
/// with its process.
/// </summary>
internal sealed class DirectoryStateStore(string directory) : StateStore
{
    private readonly string _directory = Path.GetFullPath(directory);
    private SafeFileHandle? _lock;

    public override bool IsInDatabase => false;

    private string LockPath => Path.Combine(_directory, "lock");

    public override Task<bool> TryAcquireAsync(CancellationToken cancellationToken) => Use(() =>
    {
        Disk.CreateDirectory(_directory);
        try
        {
            _lock = File.OpenHandle(LockPath, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
            return true;
        }
        catch (IOException e) when ((e.HResult & 0xFFFF) is 11 or 32 or 35)
        {
            // These are the codes for a file that is in use, on Linux, Windows and macOS.
            return false;
        }
    });

    public override async Task HoldAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await Task.Delay(TimeSpan.FromSeconds(1), cancellationToken);
            ThrowIfLockIsGone();
        }
    }

    public override Task DeleteAsync(string name) => Use(() =>
    {
        File.Delete(PathOf(name));
        Disk.SyncDirectory(_directory);
        return true;
    });

    /// <summary>Also removes the directory, unless someone else's files are in it.</summary>
    public override async Task EraseAsync(IEnumerable<string> documents)
    {
        await base.EraseAsync(documents);
        await DisposeAsync();
        await Use(() =>
        {
            File.Delete(LockPath);
            if (!Directory.EnumerateFileSystemEntries(_directory).Any())
                Directory.Delete(_directory);
            return true;
        });
    }

    public override ValueTask DisposeAsync()
    {
        _lock?.Dispose();
        return default;
    }

    public override string ToString() => $"the state directory {_directory}";

    protected override Task<byte[]?> ReadAsync(string name) => Use(() =>
    {
        try
        {
            return Disk.ReadAll(PathOf(name));
        }
        catch (Exception e) when (e is FileNotFoundException or DirectoryNotFoundException)
        {
            return null;
        }
    });

    protected override Task WriteAsync(string name, byte[] content) => Use(() =>
    {
        ThrowIfLockIsGone();
        DurableFile.Replace(PathOf(name), content);
        return true;
    });

    public override Task<List<string>> ListAsync(string prefix) => Use(() =>
    {
        if (!Directory.Exists(_directory))
            return [];
        return Directory.GetFiles(_directory, prefix + "*.json")
            .Select(path => Path.GetFileNameWithoutExtension(path))
            .ToList();
    });

    /// <summary>
    /// Once the lock's file is gone, another instance can lock a new one. Documents may be gone with it, and writing only
    /// some of them again would not leave a state to go on from.
    /// </summary>
    private void ThrowIfLockIsGone()
    {
        if (_lock is { IsClosed: false } && !FileIdentity.IsAt(_lock, LockPath))
            throw new LeaseLostException($"Someone has removed or replaced {this}");
    }

    private string PathOf(string name) => Path.Combine(_directory, name + ".json");

    private Task<T> Use<T>(Func<T> action)
    {
        try
        {
            return Task.FromResult(action());
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"Cannot use {this}: {e.Message.TrimEnd('.')}. Nothing is lost."
                + " Free space, correct the permissions or set state.directory, and run again.",
                e);
        }
    }
}
