namespace CdcService.Support;

public static class FileBackup
{
    /// <summary>Copies a file or directory, and returns a function that restores the copy. The function works only once.</summary>
    public static async Task<Func<Task>> TakeAsync(string path)
    {
        var copy = $"{path}.{Guid.NewGuid():N}.backup";
        await ChildProcess.RunAsync("cp", ["-a", path, copy]);
        return () =>
        {
            if (Directory.Exists(copy))
            {
                Delete(path);
                Directory.Move(copy, path);
            }
            else
            {
                File.Move(copy, path, overwrite: true);
            }

            return Task.CompletedTask;
        };
    }

    public static void Delete(string path)
    {
        if (Directory.Exists(path))
            Directory.Delete(path, recursive: true);
        else
            File.Delete(path);
    }
}
