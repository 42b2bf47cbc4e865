using CdcService.Shared;

namespace CdcService.Replication.Storage;

internal static class DurableFile
{
    /// <summary>Replaces a file's content. After a crash at any moment, the file has all of the old content or all of the new.</summary>
    public static void Replace(string path, ReadOnlySpan<byte> content)
    {
        var directory = Path.GetDirectoryName(path)!;
        Disk.CreateDirectory(directory);
        using (var file = File.OpenHandle(path + ".new", FileMode.Create, FileAccess.Write))
        {
            RandomAccess.Write(file, content, 0);
            Disk.Sync(file);
        }

        Disk.Replace(path + ".new", path);
        Disk.SyncDirectory(directory);
    }
}
