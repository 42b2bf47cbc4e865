using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Files;

/// <summary>Opens a file of lines for appending.</summary>
internal static class LineFile
{
    /// <summary>Creates the file durably if need be, and cuts off a last line that a crash left without its end.</summary>
    public static FileStream Open(string path)
    {
        var directory = Path.GetDirectoryName(Path.GetFullPath(path))!;
        FileStream? file = null;
        try
        {
            Disk.CreateDirectory(directory);
            file = OperatingSystem.IsMacOS()
                ? SideLockedFile.Open(path)
                : new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.Read, bufferSize: 0);
            if (!file.CanSeek)
                throw new SinkException($"{path} is not a regular file. To write to a pipe, use the stdout sink.");
            LockAgainstWriters(file);
            RepairLastLine(file);
            Disk.SyncDirectory(directory);
            return file;
        }
        catch (Exception e)
        {
            file?.Dispose();
            if (e is UnauthorizedAccessException or PathTooLongException or DirectoryNotFoundException || File.Exists(directory))
            {
                throw new SinkException(
                    $"Cannot open {path}: {e.Message.TrimEnd('.')}. Set the path to a file that this user may write.", e);
            }

            throw;
        }
    }

    // Two writers would overwrite each other's lines. The locked byte is far past the end, so readers are not kept out.
    private static void LockAgainstWriters(FileStream file)
    {
        if (OperatingSystem.IsLinux())
            file.Lock(long.MaxValue - 1, 1);
    }

    private static void RepairLastLine(FileStream file)
    {
        var chunk = new byte[64 * 1024];
        var end = file.Length;

        // The file is searched backwards, a chunk at a time, for the end of its last whole line.
        var lineBreak = -1;
        while (end > 0 && lineBreak < 0)
        {
            var count = (int)Math.Min(chunk.Length, end);
            var chunkStart = end - count;
            file.Position = chunkStart;
            file.ReadExactly(chunk, 0, count);
            lineBreak = chunk.AsSpan(0, count).LastIndexOf((byte)'\n');
            end = chunkStart + lineBreak + 1;
        }

        // A torn event starts with a brace or, after a power cut, with zeros. This sink wrote nothing else, so it cuts nothing else.
        file.Position = end;
        if (file.ReadByte() is not (-1 or 0 or '{'))
            throw new SinkException($"{file.Name} ends with text that is not an event. Move the file away, or set another path.");
        if (end < file.Length)
            file.SetLength(end);
        file.Position = end;
    }
}
