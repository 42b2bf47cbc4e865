using System.Diagnostics;

namespace CdcService.Support;

/// <summary>The servers that the scripts have installed from conda-forge, in <c>CDC_TEST_SERVERS</c>.</summary>
public static class InstalledServers
{
    /// <summary>
    /// Returns a server's directory. If the server is missing, it returns null, or throws if <c>CDC_TEST_ALL_SERVERS</c> is set.
    /// </summary>
    public static string? Find(string name)
    {
        var root = Environment.GetEnvironmentVariable("CDC_TEST_SERVERS");
        if (root is not null && File.Exists(Path.Combine(root, name, ".installed")))
            return Path.Combine(root, name);
        return string.IsNullOrEmpty(Environment.GetEnvironmentVariable("CDC_TEST_ALL_SERVERS"))
            ? null
            : throw new InvalidOperationException($"The server {name} is not installed. scripts/test installs it.");
    }

    public static string? PostgresBin(int version) => Find($"postgresql-{version}") is { } prefix ? Path.Combine(prefix, "bin") : null;

    /// <summary>PostgreSQL and OpenSearch refuse to run as root.</summary>
    public static void RunUnprivileged(ProcessStartInfo start)
    {
        start.WorkingDirectory = Path.GetTempPath();
        if (Environment.IsPrivilegedProcess)
            start.UserName = "nobody";
    }

    /// <summary>A temporary directory that such a server may write.</summary>
    public static TempDirectory NewDirectory()
    {
        var directory = new TempDirectory();
        if (!OperatingSystem.IsWindows() && Environment.IsPrivilegedProcess)
            File.SetUnixFileMode(directory.Root, (UnixFileMode)0b111_111_111);
        return directory;
    }
}
