using System.Runtime.InteropServices;

namespace CdcService.Shared;

// This part replaces a file that others may be reading, which takes more care on Windows than elsewhere.
internal static partial class Disk
{
    /// <summary>Renames a file over another in one step. Except on Windows, the caller must then sync the directory.</summary>
    public static void Replace(string source, string target)
    {
        if (OperatingSystem.IsWindows())
            ReplaceOnWindows(source, target);
        else
            File.Move(source, target, overwrite: true);
    }

    /// <summary>Reads a whole file. On Windows, this does not clash with someone who renames or deletes the file meanwhile.</summary>
    public static byte[] ReadAll(string path)
    {
        using var file = new FileStream(path, FileMode.Open, FileAccess.Read, FileShare.ReadWrite | FileShare.Delete, bufferSize: 0);
        var content = new byte[file.Length];
        file.ReadExactly(content);
        return content;
    }

    /// <summary>
    /// Windows refuses to replace a file while anyone has it open, such as cdc status or a virus scanner, so this tries for five
    /// seconds. Windows cannot sync a directory, so the rename itself is written through to the disk.
    /// </summary>
    private static void ReplaceOnWindows(string source, string target)
    {
        const int ReplaceExisting = 1, WriteThrough = 8;
        const int AccessDenied = 5, SharingViolation = 32;
        for (var attempt = 1; MoveFile(LongPathOf(source), LongPathOf(target), ReplaceExisting | WriteThrough) == 0; attempt++)
        {
            var error = Marshal.GetLastPInvokeError();
            if (error is not (AccessDenied or SharingViolation) || attempt == 250)
                throw new IOException($"Cannot replace {target}: {Marshal.GetPInvokeErrorMessage(error)}");
            Thread.Sleep(20);
        }
    }

    /// <summary>Adds the prefix that lifts the limit of 260 characters from a path on a drive.</summary>
    private static string LongPathOf(string path)
    {
        var fullPath = Path.GetFullPath(path);
        return fullPath.StartsWith(@"\\", StringComparison.Ordinal) ? fullPath : @"\\?\" + fullPath;
    }

    [LibraryImport("kernel32.dll", EntryPoint = "MoveFileExW", StringMarshalling = StringMarshalling.Utf16, SetLastError = true)]
    private static partial int MoveFile(string source, string target, int flags);
}
