using System.Net;
using System.Net.Sockets;
using System.Text;
using System.Text.Json.Nodes;

namespace CdcService.Support;

/// <summary>A private, real Meilisearch on loopback. It keeps its port and its data when it is killed and started again.</summary>
public sealed class MeilisearchServer : IDisposable
{
    public const string MasterKey = "the-master-key-of-the-tests";

    private readonly TempDirectory _directory = new();
    private readonly HttpClient _http = new(new SocketsHttpHandler { UseProxy = false });
    private readonly string _program;
    private readonly string[] _arguments;
    private ChildProcess? _process;

    private MeilisearchServer(string program, string[] arguments)
    {
        _program = program;
        _arguments = arguments;
        _http.DefaultRequestHeaders.Authorization = new("Bearer", MasterKey);
    }

    public int Port { get; } = PostgresServer.FreePort();

    public string Url => $"http://127.0.0.1:{Port}";

    /// <summary>The server's data. Copy, replace or delete it only while the server is down.</summary>
    public string DataDirectory => _directory["data"];

    /// <summary>
    /// Starts a server with further arguments. It asks for no key unless they set one, which must be <see cref="MasterKey"/>.
    /// Returns null if Meilisearch is not installed.
    /// </summary>
    public static async Task<MeilisearchServer?> StartAsync(params string[] arguments)
    {
        if (InstalledServers.Find("meilisearch") is not { } prefix)
            return null;
        var server = new MeilisearchServer(Path.Combine(prefix, "bin", "meilisearch"), arguments);
        try
        {
            await server.RestartAsync();
            return server;
        }
        catch
        {
            server.Dispose();
            throw;
        }
    }

    /// <summary>Ends the server with SIGKILL, if it runs.</summary>
    public void Kill()
    {
        _process?.Dispose();
        _process = null;
    }

    /// <summary>Kills the server if it runs, and starts it again.</summary>
    /// <param name="isEmpty">Whether it comes back without its data.</param>
    public async Task RestartAsync(bool isEmpty = false)
    {
        Kill();
        if (isEmpty)
            Directory.Delete(DataDirectory, recursive: true);
        string[] arguments =
        [
            "--no-analytics", "--http-addr", $"127.0.0.1:{Port}", "--db-path", DataDirectory, "--log-level", "WARN", .. _arguments,
        ];
        _process = new ChildProcess(_program, arguments, start => start.WorkingDirectory = _directory.Root);
        await Wait.Until(IsListeningAsync, "Meilisearch to start");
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
        return JsonNode.Parse(answer, documentOptions: new() { MaxDepth = 256 })!;
    }

    /// <summary>Sends a write, and waits until its task has succeeded.</summary>
    public async Task RunAsync(HttpMethod method, string path, string? json = null)
    {
        var task = await SendAsync(method, path, json);
        var uid = (long)task["taskUid"]!;
        await Wait.Until(async () => (task = await SendAsync(HttpMethod.Get, $"tasks/{uid}"))["finishedAt"] is not null);
        if ((string?)task["status"] != "succeeded")
            throw new InvalidOperationException($"{method} {path}: {task}");
    }

    /// <summary>An index's documents, in one request. A missing index has none.</summary>
    public async Task<List<JsonObject>> DocumentsAsync(string index)
    {
        try
        {
            var answer = await SendAsync(HttpMethod.Get, $"indexes/{index}/documents?limit={int.MaxValue}");
            return [.. answer["results"]!.AsArray().Select(document => document!.AsObject())];
        }
        catch (HttpRequestException e) when (e.StatusCode == HttpStatusCode.NotFound)
        {
            return [];
        }
    }

    /// <summary>An index's documents as JSON, without the ids that cdc adds. The server writes 1.50 as 1.5.</summary>
    public async Task<List<string>> RowsAsync(string index)
    {
        var documents = await DocumentsAsync(index);
        foreach (var document in documents)
        {
            document.Remove("_id");
            document.Remove("_fullId");
        }

        return documents.ConvertAll(document => document.ToJsonString());
    }

    public async Task<long> CountAsync(string index) =>
        (long)(await SendAsync(HttpMethod.Get, $"indexes/{index}/documents?limit=0"))["total"]!;

    public void Dispose()
    {
        Kill();
        _http.Dispose();
        _directory.Dispose();
    }

    private async Task<bool> IsListeningAsync()
    {
        if (_process!.HasExited)
            throw new InvalidOperationException($"Meilisearch ended:\n{_process.Output}{_process.Errors}");
        try
        {
            // The server opens its port last, and it may speak TLS there.
            using var probe = new TcpClient();
            await probe.ConnectAsync(IPAddress.Loopback, Port);
            return true;
        }
        catch (SocketException)
        {
            return false;
        }
    }
}
