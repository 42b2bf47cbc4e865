using System.Runtime.InteropServices;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Shared;

/// <summary>A file's fsync does not cover its name: a created or renamed file is durable once its directory is synced too.</summary>
internal static partial class DirectorySync
{
    /// <summary>Creates a directory and its parents so that they survive a power cut.</summary>
    public static void Create(string directory)
    {
        if (Directory.Exists(directory) || Path.GetDirectoryName(Path.TrimEndingDirectorySeparator(Path.GetFullPath(directory))) is not { } parent)
            return;
        Create(parent);
        Directory.CreateDirectory(directory);
        Flush(parent);
    }

    public static void Flush(string directory)
    {
        // NTFS journals names, and has no such call. Elsewhere .NET refuses to open a directory.
        if (OperatingSystem.IsWindows())
            return;
        var descriptor = Open(directory, flags: 0);
        if (descriptor < 0)
            throw new IOException($"Cannot open the directory {directory}: {Marshal.GetLastPInvokeErrorMessage()}");
        using var handle = new SafeFileHandle(descriptor, ownsHandle: true);
        RandomAccess.FlushToDisk(handle);
    }

    [LibraryImport("libc", EntryPoint = "open", StringMarshalling = StringMarshalling.Utf8, SetLastError = true)]
    private static partial int Open(string path, int flags);
}
