using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Shared;

/// <summary>
/// Makes writes durable. A file's fsync does not cover its name: a created or renamed file needs its directory synced too.
/// </summary>
internal static partial class Disk
{
    private const int Interrupted = 4, Invalid = 22;

    // These are macOS's numbers for F_FULLFSYNC, ENOTTY and ENOTSUP.
    private const int FullSync = 51, WrongDevice = 25, Unsupported = 45;

    /// <exception cref="IOException">The data may not be on disk, and a second try that succeeds would not mean that it is.</exception>
    public static void Sync(SafeFileHandle file)
    {
        // Except on Windows, .NET's own flush returns normally when the sync fails.
        if (OperatingSystem.IsWindows())
            RandomAccess.FlushToDisk(file);
        else if (TrySync(file) is not 0 and var error)
            throw new IOException($"fsync failed: {Marshal.GetPInvokeErrorMessage(error)}");
    }

    /// <summary>Creates a directory and its parents so that they survive a power cut.</summary>
    public static void CreateDirectory(string directory)
    {
        if (Directory.Exists(directory))
            return;
        var fullPath = Path.TrimEndingDirectorySeparator(Path.GetFullPath(directory));
        if (Path.GetDirectoryName(fullPath) is not { } parent)
            return;
        CreateDirectory(parent);
        Directory.CreateDirectory(directory);
        SyncDirectory(parent);
    }

    public static void SyncDirectory(string directory)
    {
        // NTFS journals names, and Windows has no call to sync a directory. Elsewhere libc opens it, because .NET refuses to.
        if (OperatingSystem.IsWindows())
            return;
        var descriptor = Open(directory, flags: 0);
        if (descriptor < 0)
            throw new IOException($"Cannot open the directory {directory}: {Marshal.GetLastPInvokeErrorMessage()}");
        using var handle = new SafeFileHandle(descriptor, ownsHandle: true);

        // Some file systems cannot sync a directory, and say so with EINVAL.
        var error = TrySync(handle);
        if (error is not (0 or Invalid))
            throw new IOException($"fsync of the directory {directory} failed: {Marshal.GetPInvokeErrorMessage(error)}");
    }

    /// <summary>Returns the error's number, or zero.</summary>
    private static int TrySync(SafeFileHandle file)
    {
        // On macOS, fsync leaves the data in the drive's cache. It is still the best that some file systems offer.
        if (OperatingSystem.IsMacOS() && TrySync(file, isFull: true) is not (Invalid or WrongDevice or Unsupported) and var error)
            return error;
        return TrySync(file, isFull: false);
    }

    private static int TrySync(SafeFileHandle file, bool isFull)
    {
        while ((isFull ? Control(file, FullSync) : FSync(file)) == -1)
        {
            var error = Marshal.GetLastPInvokeError();
            if (error != Interrupted)
                return error;
        }

        return 0;
    }

    [LibraryImport("libc", EntryPoint = "fsync", SetLastError = true)]
    private static partial int FSync(SafeFileHandle file);

    // fcntl and open are variadic, and Apple's arm64 passes variadic arguments in a way that .NET does not. These calls have none.
    [LibraryImport("libc", EntryPoint = "fcntl", SetLastError = true)]
    private static partial int Control(SafeFileHandle file, int command);

    [LibraryImport("libc", EntryPoint = "open", StringMarshalling = StringMarshalling.Utf8, SetLastError = true)]
    private static partial int Open(string path, int flags);

    /// <summary>Throws unless the path, or the nearest directory above it that exists, may be written. It changes nothing.</summary>
    public static void RequireWritable(string path)
    {
        var fullPath = Path.GetFullPath(path);
        var existing = fullPath;
        while (!Path.Exists(existing))
            existing = Path.GetDirectoryName(existing)!;
        var isBelowFile = existing != fullPath && File.Exists(existing);
        if (isBelowFile || (!OperatingSystem.IsWindows() && Access(existing, mode: 2) != 0))
            throw new IOException($"{path} cannot be written. Correct the permissions of {existing}, or set another path.");
    }

    [LibraryImport("libc", EntryPoint = "access", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int Access(string path, int mode);
}
