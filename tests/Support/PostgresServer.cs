using System.Net;
using System.Net.Sockets;

namespace CdcService.Support;

/// <summary>
/// A private, real PostgreSQL on loopback. <c>CDC_TEST_POSTGRES_BIN</c> picks the version; the default is <c>pg_config</c>'s.
/// </summary>
public sealed class PostgresServer : IAsyncDisposable
{
    private static readonly Lazy<string> ToolDirectory = new(() => ChildProcess.RunAsync("pg_config", ["--bindir"]).Result.Trim());
    private static readonly HashSet<int> PortsGiven = [];
    private static readonly Lazy<Task<PostgresServer>> Template = new(async () =>
    {
        var template = await InitAsync();
        AppDomain.CurrentDomain.ProcessExit += (_, _) => template._directory.Dispose();
        return template;
    });

    private static int _databases;

    private readonly TempDirectory _directory = InstalledServers.NewDirectory();
    private readonly string _bin;

    private PostgresServer(string? bin = null) =>
        _bin = bin ?? Environment.GetEnvironmentVariable("CDC_TEST_POSTGRES_BIN") ?? ToolDirectory.Value;

    public int Port { get; private set; } = FreePort();

    public string DataDirectory => _directory["data"];

    public int Version => int.Parse(File.ReadAllText(Path.Combine(DataDirectory, "PG_VERSION")));

    public string Log => File.ReadAllText(_directory["log"]);

    /// <summary>A client program, such as pgbench.</summary>
    public static string Tool(string name) => Path.Combine(ToolDirectory.Value, name);

    /// <summary>A port below the range that outgoing connections take theirs from, so that it is still free after a restart.</summary>
    public static int FreePort()
    {
        while (true)
        {
            var port = Random.Shared.Next(15000, 32000);
            try
            {
                using var socket = new Socket(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp);
                socket.Bind(new IPEndPoint(IPAddress.Loopback, port));
                lock (PortsGiven)
                {
                    if (PortsGiven.Add(port))
                        return port;
                }
            }
            catch (SocketException)
            {
                // The port is taken, so the loop tries another.
            }
        }
    }

    /// <param name="settings">Lines of postgresql.conf.</param>
    public static async Task<PostgresServer> StartAsync(params string[] settings)
    {
        var server = new PostgresServer();
        await ChildProcess.RunAsync("cp", ["-a", (await Template.Value).DataDirectory, server.DataDirectory]);
        await server.ConfigureAndStartAsync(settings);
        return server;
    }

    /// <summary>All servers from <see cref="StartAsync"/> are copies of one cluster. This one has a system id of its own.</summary>
    public static async Task<PostgresServer> StartUnrelatedAsync(string? bin = null)
    {
        var server = await InitAsync(bin);
        await server.ConfigureAndStartAsync([]);
        return server;
    }

    /// <summary>
    /// Starts a copy of this server, either as its standby or as a restored backup. This server is stopped while its files are copied.
    /// </summary>
    public async Task<PostgresServer> CopyAsync(bool asStandby, params string[] settings)
    {
        var copy = new PostgresServer(_bin);
        await StopAsync();
        await ChildProcess.RunAsync("cp", ["-a", DataDirectory, copy.DataDirectory]);
        await StartAgainAsync();
        if (asStandby)
            await File.WriteAllTextAsync(Path.Combine(copy.DataDirectory, "standby.signal"), "");
        var primary = $"primary_conninfo = 'host=127.0.0.1 port={Port} user=postgres dbname=postgres application_name=standby'";
        await copy.ConfigureAndStartAsync([primary, .. settings]);
        return copy;
    }

    /// <summary>Starts a new server with a given system id, so that state stored for another server matches it.</summary>
    public static async Task<PostgresServer> StartAsAsync(ulong systemId)
    {
        var server = new PostgresServer();
        await ChildProcess.RunAsync("cp", ["-a", (await Template.Value).DataDirectory, server.DataDirectory]);

        // The id comes first in the control file. pg_resetwal corrects the checksum, and writes a log with that id.
        var controlPath = Path.Combine(server.DataDirectory, "global", "pg_control");
        using (var control = File.OpenHandle(controlPath, FileMode.Open, FileAccess.Write))
            RandomAccess.Write(control, BitConverter.GetBytes(systemId), 0);
        await server.RunAsync("pg_resetwal", "-f", server.DataDirectory);
        await server.ConfigureAndStartAsync([]);
        return server;
    }

    /// <summary>Stops this server, and returns the one that pg_upgrade makes of it, on the same port.</summary>
    public async Task<PostgresServer> UpgradeAsync(string bin)
    {
        var upgraded = await InitAsync(bin, isUpgrade: true);
        await StopAsync();
        await ChildProcess.RunAsync(
            Path.Combine(bin, "pg_upgrade"),
            ["-b", _bin, "-B", bin, "-d", DataDirectory, "-D", upgraded.DataDirectory, "-U", "postgres", "--no-sync"],
            start =>
            {
                InstalledServers.RunUnprivileged(start);
                start.WorkingDirectory = upgraded._directory.Root;
            });
        upgraded.Port = Port;
        await upgraded.ConfigureAndStartAsync([]);
        return upgraded;
    }

    /// <summary>Stops this server, and starts another's files on its port, as after a restore or a failover behind one address.</summary>
    public async Task ReplaceWithAsync(PostgresServer other)
    {
        await other.StopAsync();
        await StopIfRunningAsync();
        Directory.Delete(DataDirectory, recursive: true);
        await ChildProcess.RunAsync("cp", ["-a", other.DataDirectory, DataDirectory]);
        await ConfigureAndStartAsync([]);
    }

    public TestDatabase Database(string name = "postgres") => new(this, name);

    public async Task<TestDatabase> CreateDatabaseAsync(string options = "")
    {
        var name = $"db{Interlocked.Increment(ref _databases)}";

        // The default strategy logs every page, and each walsender of the server would have to read that.
        var strategy = Version >= 15 ? "strategy file_copy" : "";
        await Database().ExecuteAsync($"create database {name} template template0 {strategy} {options}");
        return Database(name);
    }

    public Task StartAgainAsync() => RunAsync("pg_ctl", "start", "-w", "-D", DataDirectory, "-l", _directory["log"]);

    /// <param name="mode"><c>fast</c>, or <c>immediate</c> for a crash.</param>
    public Task StopAsync(string mode = "fast") => RunAsync("pg_ctl", "stop", "-w", "-t", "45", "-m", mode, "-D", DataDirectory);

    /// <summary>Restarts with more settings. Files that were put in the data directory are handed to the server's user.</summary>
    public async Task RestartWithAsync(params string[] settings)
    {
        await StopAsync();
        await ChildProcess.RunAsync("chown", ["-R", $"--reference={DataDirectory}", DataDirectory]);
        await ConfigureAndStartAsync(settings);
    }

    /// <summary>Restarts after pg_resetwal, which leaves no slot usable.</summary>
    public async Task ResetWalAsync(params string[] options)
    {
        await StopAsync();
        await RunAsync("pg_resetwal", [.. options, DataDirectory]);
        await StartAgainAsync();
    }

    /// <summary>Freezes every database, and restarts with another next xid. That must be less than two billion ahead.</summary>
    public async Task AdvanceXidAsync(uint xid)
    {
        await Database().ExecuteAsync("alter database template0 allow_connections true");
        await RunAsync("vacuumdb", "--all", "--freeze", "-h", "127.0.0.1", "-p", $"{Port}", "-U", "postgres");
        var oldest = await Database().ScalarAsync<string>(
            "select datfrozenxid::text from pg_database order by age(datfrozenxid) desc limit 1");

        // The server expects the commit log to have a page for its next xid. A segment holds 2^20 of them.
        var segment = Path.Combine(DataDirectory, "pg_xact", $"{xid >> 20:X4}");
        await File.WriteAllBytesAsync(segment, new byte[1 << 18]);
        await ChildProcess.RunAsync("chown", [$"--reference={DataDirectory}", segment]);
        await ResetWalAsync("-x", $"{xid}", "-u", oldest);
    }

    /// <summary>The CPU time of the server's processes so far, those that have ended included. It needs Linux.</summary>
    public double CpuSeconds()
    {
        var postmaster = File.ReadLines(Path.Combine(DataDirectory, "postmaster.pid")).First();
        var children = File.ReadAllText($"/proc/{postmaster}/task/{postmaster}/children");
        var processes = children.Split(' ', StringSplitOptions.RemoveEmptyEntries).Append(postmaster);
        return processes.Sum(TicksOf) / 100.0;

        // The four fields are the user and system time of the process, and of its children that have ended.
        static long TicksOf(string pid)
        {
            var fieldsAfterName = File.ReadAllText($"/proc/{pid}/stat").Split(") ")[1].Split(' ');
            return fieldsAfterName[11..15].Sum(long.Parse);
        }
    }

    public Task PromoteAsync() => RunAsync("pg_ctl", "promote", "-w", "-D", DataDirectory);

    public async ValueTask DisposeAsync()
    {
        await StopIfRunningAsync();
        _directory.Dispose();
    }

    private static async Task<PostgresServer> InitAsync(string? bin = null, bool isUpgrade = false)
    {
        // Checksums are the default from PostgreSQL 18 on, but pg_upgrade needs the same setting as in the older cluster.
        var server = new PostgresServer(bin);
        var disablesChecksums = isUpgrade && (await server.RunAsync("initdb", "--help")).Contains("--no-data-checksums");
        string[] options = disablesChecksums ? ["--no-data-checksums"] : [];
        await server.RunAsync(
            "initdb",
            ["-D", server.DataDirectory, "-U", "postgres", "-A", "trust", "-E", "UTF8", "--locale=C", "--no-sync", .. options]);
        await File.AppendAllLinesAsync(
            Path.Combine(server.DataDirectory, "postgresql.conf"),
            [
                "listen_addresses = '127.0.0.1'",
                "unix_socket_directories = ''",
                "wal_level = logical",
                "fsync = off",
                "wal_init_zero = off",
                "jit = off",
                "huge_pages = off",
                "max_logical_replication_workers = 0",
                "max_replication_slots = 50",
                "max_wal_senders = 50",
                "max_prepared_transactions = 10",
            ]);
        return server;
    }

    private Task StopIfRunningAsync() =>
        File.Exists(Path.Combine(DataDirectory, "postmaster.pid")) ? StopAsync("immediate") : Task.CompletedTask;

    private Task<string> RunAsync(string program, params string[] arguments) =>
        ChildProcess.RunAsync(Path.Combine(_bin, program), arguments, InstalledServers.RunUnprivileged);

    private async Task ConfigureAndStartAsync(string[] settings)
    {
        await File.AppendAllLinesAsync(Path.Combine(DataDirectory, "postgresql.conf"), [$"port = {Port}", .. settings]);
        await StartAgainAsync();
    }
}
