using StackExchange.Redis;

namespace CdcService.Support;

/// <summary>A private, real Redis or Valkey on loopback. Unless its settings say otherwise, it keeps nothing on disk.</summary>
public sealed class RedisServer : IDisposable
{
    private readonly TempDirectory _directory = new();
    private readonly string _program;
    private ChildProcess? _process;
    private ConnectionMultiplexer? _connection;

    private RedisServer(string program) => _program = program;

    public int Port { get; } = PostgresServer.FreePort();

    public string Url => $"redis://127.0.0.1:{Port}";

    /// <summary>A connection of the default user, which cdc has no part in.</summary>
    public IDatabase Db => _connection!.GetDatabase();

    public ChildProcess Process => _process!;

    /// <param name="settings">Lines of redis.conf.</param>
    public static Task<RedisServer> StartAsync(params string[] settings) => StartProgramAsync("redis-server", settings);

    /// <summary>Null if Valkey is not installed.</summary>
    public static async Task<RedisServer?> StartValkeyAsync(params string[] settings) =>
        InstalledServers.Find("valkey") is { } prefix ? await StartProgramAsync($"{prefix}/bin/valkey-server", settings) : null;

    public async Task StartAgainAsync()
    {
        _process = new ChildProcess(_program, [_directory["redis.conf"]]);
        await Wait.Until(() => _process.HasExited || _process.Output.Contains("Ready to accept connections"), "Redis to start");
        if (_process.HasExited)
            throw new InvalidOperationException($"{_program} ended:\n{_process.Output}{_process.Errors}");
        _connection = await ConnectionMultiplexer.ConnectAsync($"127.0.0.1:{Port},allowAdmin=true,connectTimeout=60000,syncTimeout=60000");
    }

    public void Kill()
    {
        _connection?.Dispose();
        _connection = null;
        _process?.Dispose();
        _process = null;
    }

    /// <summary>Kills the server, and starts it with what it has on disk.</summary>
    public Task CrashAsync()
    {
        Kill();
        return StartAgainAsync();
    }

    public async Task<string> RunAsync(string command, params object[] arguments) => $"{await Db.ExecuteAsync(command, arguments)}";

    public async Task<List<string>> KeysAsync(string pattern = "*") =>
        [.. ((string[])(await Db.ExecuteAsync("KEYS", pattern))!).Order(StringComparer.Ordinal)];

    /// <summary>The values of the keys that match a pattern.</summary>
    public async Task<List<string>> ValuesAsync(string pattern)
    {
        var keys = await KeysAsync(pattern);
        var values = await Db.StringGetAsync([.. keys.Select(key => (RedisKey)key)]);
        return [.. values.Where(value => !value.IsNull).Select(value => (string)value!)];
    }

    /// <summary>The field <c>event</c> of each entry of a stream.</summary>
    public async Task<List<string>> EventsAsync(string stream) =>
        [.. (await Db.StreamRangeAsync(stream)).Select(entry => (string)entry["event"]!)];

    public void Dispose()
    {
        Kill();
        _directory.Dispose();
    }

    private static async Task<RedisServer> StartProgramAsync(string program, string[] settings)
    {
        var server = new RedisServer(program);
        try
        {
            string[] basics = ["bind 127.0.0.1", $"port {server.Port}", $"dir {server._directory.Root}", "save \"\""];
            await File.WriteAllLinesAsync(server._directory["redis.conf"], [.. basics, .. settings]);
            await server.StartAgainAsync();
            return server;
        }
        catch
        {
            server.Dispose();
            throw;
        }
    }
}
