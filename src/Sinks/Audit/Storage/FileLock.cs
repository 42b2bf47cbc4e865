using System.Diagnostics;
using CdcService.Shared;
using Microsoft.Win32.SafeHandles;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>Locks between processes, which the system frees when their holder dies. A lock lasts until its handle is closed.</summary>
internal static class FileLock
{
    /// <exception cref="IOException">Another holds it for longer than <paramref name="patience"/>.</exception>
    public static async Task<SafeFileHandle> TakeAsync(string path, TimeSpan patience, CancellationToken cancellationToken)
    {
        var isNew = !File.Exists(path);
        var handle = await OpenAsync(path, isShared: false, patience, cancellationToken);
        if (isNew)
            FileIdentity.GiveToOwnerOfDirectory(path);
        return handle;
    }

    /// <summary>Needs no right to write. Returns null if nobody has made the file, so that nobody can hold it either.</summary>
    /// <exception cref="IOException">Another holds it for longer than <paramref name="patience"/>.</exception>
    public static async Task<SafeFileHandle?> ShareAsync(string path, TimeSpan patience, CancellationToken cancellationToken) =>
        File.Exists(path) ? await OpenAsync(path, isShared: true, patience, cancellationToken) : null;

    private static async Task<SafeFileHandle> OpenAsync(string path, bool isShared, TimeSpan patience, CancellationToken cancellationToken)
    {
        var started = Stopwatch.GetTimestamp();
        while (true)
        {
            try
            {
                return isShared
                    ? File.OpenHandle(path, FileMode.Open, FileAccess.Read, FileShare.Read)
                    : File.OpenHandle(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None);
            }
            catch (IOException e) when (IsHeld(e))
            {
                var waited = Stopwatch.GetElapsedTime(started);
                if (waited > patience)
                    throw new IOException($"Another cdc process has held {path} for {waited.TotalSeconds:0} s. Let it end, or stop it", e);
                await Task.Delay(waited.TotalSeconds < 1 ? 2 : 20, cancellationToken);
            }
        }
    }

    /// <summary>These are EWOULDBLOCK on Linux and on macOS, and a sharing violation on Windows.</summary>
    private static bool IsHeld(IOException error) => error.HResult is 11 or 35 or unchecked((int)0x80070020);
}
