using Microsoft.Win32.SafeHandles;

namespace CdcService.Replication.Transactions;

/// <summary>The memory that one stream's open transactions share, and the directory that takes what does not fit.</summary>
internal sealed class SpoolSpace(string directory, long memoryBudget)
{
    public long InMemory { get; set; }

    public bool IsOverBudget => InMemory > memoryBudget;

    /// <summary>Creates a file that has no name once it is open, so that even a killed process leaves nothing behind.</summary>
    public SafeFileHandle CreateFile()
    {
        Directory.CreateDirectory(directory);
        var path = Path.Combine(directory, $"spool-{Guid.NewGuid():N}");
        if (OperatingSystem.IsWindows())
            return File.OpenHandle(path, FileMode.CreateNew, FileAccess.ReadWrite, FileShare.None, FileOptions.DeleteOnClose);
        var file = File.OpenHandle(path, FileMode.CreateNew, FileAccess.ReadWrite, FileShare.None);
        File.Delete(path);
        return file;
    }

    public CdcException Explain(Exception error) => new(
        CdcErrorKind.Failure,
        $"Cannot spool a large transaction to {directory}: {error.Message.TrimEnd('.')}. Nothing is lost. "
        + "Free space there, or set spool.directory to a larger disk, and run again.",
        error);
}
