using System.Text;
using System.Text.Json.Nodes;

namespace CdcService.Support;

/// <summary>A private, real OpenSearch node on loopback.</summary>
public sealed class OpenSearchServer : IDisposable
{
    private readonly TempDirectory _directory = InstalledServers.NewDirectory();
    private readonly HttpClient _http = new(new SocketsHttpHandler { UseProxy = false });
    private readonly int _port = PostgresServer.FreePort();
    private ChildProcess? _process;

    public string Url => $"http://127.0.0.1:{_port}";

    /// <summary>Null if OpenSearch is not installed.</summary>
    public static async Task<OpenSearchServer?> StartAsync()
    {
        if (InstalledServers.Find("opensearch") is not { } prefix)
            return null;
        var server = new OpenSearchServer();
        try
        {
            await server.StartAsync(prefix);
            return server;
        }
        catch
        {
            server.Dispose();
            throw;
        }
    }

    /// <summary>Sends a request that must succeed.</summary>
    public async Task<JsonNode> SendAsync(HttpMethod method, string path, string? json = null)
    {
        using var request = new HttpRequestMessage(method, $"{Url}/{path}");
        request.Content = json is null ? null : new StringContent(json, Encoding.UTF8, "application/json");
        using var response = await _http.SendAsync(request);
        var answer = await response.Content.ReadAsStringAsync();
        if (!response.IsSuccessStatusCode)
            throw new HttpRequestException($"{method} {path}: {answer}", null, response.StatusCode);
        return JsonNode.Parse(answer)!;
    }

    /// <summary>Takes a snapshot of an index, and returns a function that closes the index and restores the snapshot over it.</summary>
    public async Task<Func<Task>> BackUpAsync(string index)
    {
        var snapshot = $"_snapshot/backups/{Guid.NewGuid():N}";
        var only = $"{{\"indices\":\"{index}\",\"include_global_state\":false}}";
        await SendAsync(HttpMethod.Put, $"{snapshot}?wait_for_completion=true", only);
        return async () =>
        {
            await SendAsync(HttpMethod.Post, $"{index}/_close?ignore_unavailable=true");
            await SendAsync(HttpMethod.Post, $"{snapshot}/_restore?wait_for_completion=true", only);
        };
    }

    public void Dispose()
    {
        _process?.Dispose();
        _http.Dispose();
        _directory.Dispose();
    }

    private async Task StartAsync(string prefix)
    {
        var home = Path.Combine(prefix, "libexec", "opensearch");
        await ChildProcess.RunAsync("cp", ["-rL", Path.Combine(home, "config"), _directory["config"]]);
        var jvmOptions = await File.ReadAllLinesAsync(_directory["config/jvm.options"]);
        var keptOptions = jvmOptions.Where(line => !line.Contains("logs/") && !line.Contains("HeapDump") && !line.Contains("G1"));
        await File.WriteAllLinesAsync(_directory["config/jvm.options"], keptOptions);
        await File.WriteAllLinesAsync(
            _directory["config/opensearch.yml"],
            [
                "discovery.type: single-node",
                "network.host: 127.0.0.1",
                $"http.port: {_port}",
                $"transport.port: {PostgresServer.FreePort()}",
                $"path.data: {_directory["data"]}",
                $"path.logs: {_directory["logs"]}",
                $"path.repo: {_directory["snapshots"]}",
                "cluster.routing.allocation.disk.threshold_enabled: false",
            ]);
        await ChildProcess.RunAsync("chmod", ["-R", "a+rwX", _directory["config"]]);
        _process = new ChildProcess(Path.Combine(home, "bin", "opensearch"), [], start =>
        {
            InstalledServers.RunUnprivileged(start);
            start.Environment["OPENSEARCH_PATH_CONF"] = _directory["config"];
            start.Environment["OPENSEARCH_JAVA_HOME"] = Path.Combine(prefix, "lib", "jvm");
            start.Environment["OPENSEARCH_TMPDIR"] = _directory.Root;

            // The optimising compiler, the concurrent collector and the verifier would each cost more CPU time than a test gains.
            start.Environment["OPENSEARCH_JAVA_OPTS"] = "-Xms512m -Xmx512m -XX:-AlwaysPreTouch -XX:TieredStopAtLevel=1"
                + " -XX:+UseSerialGC -XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote";
        });
        await Wait.Until(IsReadyAsync, "OpenSearch to start", TimeSpan.FromMinutes(4));
        await SendAsync(HttpMethod.Put, "_snapshot/backups", """{"type":"fs","settings":{"location":"backups"}}""");
    }

    private async Task<bool> IsReadyAsync()
    {
        if (_process!.HasExited)
            throw new InvalidOperationException($"OpenSearch ended:\n{_process.Output}{_process.Errors}");
        try
        {
            await SendAsync(HttpMethod.Get, "_cluster/health?wait_for_status=yellow&timeout=1s");
            return true;
        }
        catch (HttpRequestException)
        {
            return false;
        }
    }
}
