using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Files;

/// <summary>
/// A file that is kept from other writers by a lock on a hidden file beside it. This serves on macOS, where a lock on a part of
/// the file itself would clash with the locks that readers take.
/// </summary>
internal sealed class SideLockedFile : FileStream
{
    private readonly SafeFileHandle _lock;

    private SideLockedFile(string path, SafeFileHandle held)
        : base(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.Read, bufferSize: 0) => _lock = held;

    /// <exception cref="IOException">Another writer has the file.</exception>
    public static FileStream Open(string path)
    {
        var directory = Path.GetDirectoryName(Path.GetFullPath(path))!;
        var lockPath = Path.Combine(directory, $".{Path.GetFileName(path)}.lock");
        var held = File.OpenHandle(lockPath, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
        try
        {
            return new SideLockedFile(path, held);
        }
        catch
        {
            held.Dispose();
            throw;
        }
    }

    protected override void Dispose(bool disposing)
    {
        base.Dispose(disposing);

        // The finalizer also runs for a stream whose constructor has failed, and then there is no lock.
        _lock?.Dispose();
    }
}
