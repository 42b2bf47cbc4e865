using CdcService.Shared;

namespace CdcService.Replication.Storage;

internal static class DurableFile
{
    /// <summary>After a crash at any moment the file has its old content or its new, whole.</summary>
    public static void Replace(string path, ReadOnlySpan<byte> content)
    {
        var directory = Path.GetDirectoryName(path)!;
        Disk.CreateDirectory(directory);
        using (var file = File.OpenHandle(path + ".new", FileMode.Create, FileAccess.Write))
        {
            RandomAccess.Write(file, content, 0);
            Disk.Sync(file);
        }

        File.Move(path + ".new", path, overwrite: true);
        Disk.SyncDirectory(directory);
    }
}
