using System.Text;
using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>A server, a proxy in front of it, a Kafka stand-in, and the service with a file sink and a Kafka sink.</summary>
internal sealed class Stage : IAsyncDisposable
{
    private readonly StringBuilder _log = new();
    private ChildProcess? _service;

    private Stage(TestDatabase database, KafkaCluster kafka, TopicReader topic) => (Database, Kafka, Topic, Proxy) = (database, kafka, topic, new FaultProxy(database.Server.Port));

    public TestDatabase Database { get; }

    public KafkaCluster Kafka { get; }

    public TopicReader Topic { get; }

    public FaultProxy Proxy { get; }

    public CdcProgram Cdc { get; } = new();

    public string Log => _log + _service?.Errors;

    public long FileLength => new FileInfo(Cdc.Directory["changes.jsonl"]).Length;

    public static async Task<Stage> CreateAsync(bool stateInDatabase)
    {
        var server = await PostgresServer.StartAsync("logical_decoding_work_mem = 64kB");
        var kafka = KafkaCluster.StandIn();
        var stage = new Stage(await server.CreateDatabaseAsync(), kafka, await TopicReader.CreateAsync(kafka, 6, "bank"));
        var connection = stage.Database.UrlAt(stage.Proxy.Port);
        stage.Cdc.Configure(new
        {
            source = new { connection, timeout = "1s", bulkReadSize = "32KB", pollInterval = "1s" },
            state = new { connection = stateInDatabase ? connection : null },
            spool = new { memory = "16KB" },
            detachAfter = "200ms",
            drainTimeout = "3s",
            sinks = new object[]
            {
                new { name = "file", type = "file", path = "changes.jsonl" },
                new
                {
                    name = "kafka", type = "kafka", bootstrapServers = kafka.BootstrapServers, topic = "bank", bufferSize = "64KB",
                    properties = new Dictionary<string, int> { ["reconnect.backoff.max.ms"] = 200 },
                },
            },
        });
        return stage;
    }

    public void StartService() => _service = Cdc.Start("run");

    public async Task EndServiceAsync(PosixSignalNumber signal)
    {
        RequireService();
        _service!.Send(signal);
        var code = await _service.ExitAsync();
        _log.Append(_service.Errors);
        _service.Dispose();
        _service = null;
        if (signal == PosixSignalNumber.Terminate && code != 0)
            throw new InvalidOperationException($"SIGTERM gave the exit code {code}.");
    }

    /// <summary>Waits until the file has grown by some bytes. The service must get there by itself.</summary>
    public Task ProgressAsync(int bytes)
    {
        var goal = FileLength + bytes;
        return Wait.Until(() =>
        {
            RequireService();
            return FileLength >= goal;
        }, "the service to deliver more");
    }

    public async ValueTask DisposeAsync()
    {
        _service?.Dispose();
        Topic.Dispose();
        Kafka.Dispose();
        Proxy.Dispose();
        Cdc.Dispose();
        await Database.Server.DisposeAsync();
    }

    private void RequireService()
    {
        if (_service!.HasExited)
            throw new InvalidOperationException("The service ended by itself.");
    }
}
