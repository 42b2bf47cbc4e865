using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication;
using CdcService.Support;

namespace CdcService.Chaos;

/// <summary>
/// A server behind a proxy, and the service with its sinks. A file and the Kafka stand-in get every change. An audit log,
/// SQLite and OpenSearch get the changes through rules. Further sinks are in <see cref="Destinations"/>.
/// </summary>
internal sealed class Stage : IAsyncDisposable
{
    private const string RuledAccounts = "select id, balance, version, note, '-' pin, doc from accounts where balance >= 1000";

    private static readonly Func<Task<IDestination?>>[] AllDestinations =
    [
        RedisStream.StartAsync, RedisCache.StartAsync, RedisInvalidation.StartAsync, NatsStream.StartAsync, PostgresCopy.StartAsync,
        MeilisearchIndexes.StartAsync,
    ];

    private readonly StringBuilder _log = new();
    private ChildProcess? _service;

    private Stage(TestDatabase database, KafkaCluster kafka, TopicReader topic)
    {
        Database = database;
        Kafka = kafka;
        Topic = topic;
        Proxy = new FaultProxy(database.Server.Port);
    }

    public TestDatabase Database { get; }

    public KafkaCluster Kafka { get; }

    public TopicReader Topic { get; }

    public FaultProxy Proxy { get; }

    /// <summary>Null if it is not installed, and then there is no such sink.</summary>
    public OpenSearchServer? Search { get; private init; }

    public List<IDestination> Destinations { get; } = [];

    public bool StateInDatabase { get; private init; }

    public string IndexPrefix { get; } = $"bank-{Guid.NewGuid():N}";

    public CdcProgram Cdc { get; } = new();

    public SavedDocuments State => new(StateInDatabase ? Database : null, Cdc.Directory[".cdc"]);

    public ChildProcess Service => _service!;

    public string Log => _log + _service?.Errors;

    private long FileLength => new FileInfo(Cdc.Directory["changes.jsonl"]).Length;

    public static async Task<Stage> CreateAsync(bool stateInDatabase, OpenSearchServer? search, bool hasDestinations)
    {
        var server = await PostgresServer.StartAsync(
            "logical_decoding_work_mem = 64kB", "shared_buffers = 16MB", "max_wal_size = 32MB", "min_wal_size = 32MB");
        var kafka = KafkaCluster.StandIn();
        var database = await server.CreateDatabaseAsync();
        var topic = await TopicReader.CreateAsync(kafka, 6, "bank");
        var stage = new Stage(database, kafka, topic) { Search = search, StateInDatabase = stateInDatabase };
        var connection = stage.Database.UrlAt(stage.Proxy.Port);
        var rules = new[]
        {
            new { tables = "accounts", mask = new { pin = new { constant = "-" } }, where = new { balance = new { ge = 1000 } } },
        };
        var properties = new Dictionary<string, int> { ["reconnect.backoff.max.ms"] = 200 };
        var bootstrapServers = kafka.BootstrapServers;
        List<object> sinks =
        [
            new { name = "file", type = "file", path = "changes.jsonl" },
            new { name = "kafka", type = "kafka", bootstrapServers, topic = "bank", bufferSize = "64KB", properties },
            new { name = "audit", type = "audit", directory = "audit", segmentSize = "256KB", key = "a key for the chaos run", rules },
            new { name = "sqlite", type = "sqlite", path = "search.db", rules },
        ];
        if (search is not null)
            sinks.Add(new { name = "opensearch", type = "opensearch", url = search.Url, index = stage.IndexPrefix + "-{table}", rules });
        if (hasDestinations)
            await stage.StartDestinationsAsync();
        sinks.AddRange(stage.Destinations.Select(destination => destination.Sink(rules)));
        stage.Cdc.Configure(new
        {
            source = new { connection, timeout = "1s", bulkReadSize = "8KB", pollInterval = "1s" },
            state = new { connection = stateInDatabase ? connection : null },
            spool = new { memory = "16KB" },
            detachAfter = "200ms",
            drainTimeout = "3s",
            sinks,
        });
        return stage;
    }

    /// <summary>How a sink's rows differ from the bank's tables, as its rules shape them.</summary>
    public static async Task<IEnumerable<string>> DifferencesAsync(TestDatabase database, bool isRuled, Func<string, List<string>> rowsOf)
    {
        var accounts = await Fold.DifferenceAsync(database, isRuled ? RuledAccounts : "select * from accounts", rowsOf("accounts"));
        var transfers = await Fold.DifferenceAsync(database, "select * from transfers", rowsOf("transfers"));
        return new[] { accounts, transfers }.OfType<string>();
    }

    /// <summary>The same for a sink with the rules, whose rows are read from a server.</summary>
    public static async Task<IEnumerable<string>> RuledDifferencesAsync(TestDatabase database, Func<string, Task<List<string>>> rowsOf)
    {
        var accounts = await rowsOf("accounts");
        var transfers = await rowsOf("transfers");
        return await DifferencesAsync(database, isRuled: true, table => table == "accounts" ? accounts : transfers);
    }

    public void StartService() => _service = Cdc.Start("run");

    /// <summary>Kills the service, and lets an instance that was started beside it be the service from now on.</summary>
    public async Task HandOverAsync(ChildProcess successor)
    {
        await EndServiceAsync(PosixSignalNumber.Kill);
        _service = successor;
    }

    public async Task EndServiceAsync(PosixSignalNumber signal)
    {
        RequireService();
        _service!.Send(signal);
        var code = await CollectServiceAsync();
        if (code != 0 && signal == PosixSignalNumber.Terminate)
            throw new InvalidOperationException($"SIGTERM gave the exit code {code}.");
    }

    /// <summary>Waits for the service to end, and returns its exit code.</summary>
    public async Task<int> CollectServiceAsync()
    {
        var code = await _service!.ExitAsync();
        _log.Append(_service.Errors);
        _service.Dispose();
        _service = null;
        return code;
    }

    /// <summary>Waits until the file has grown by some bytes. The service must get there by itself.</summary>
    public Task ProgressAsync(int bytes)
    {
        var goal = FileLength + bytes;
        return Wait.Until(
            () =>
            {
                RequireService();
                return FileLength >= goal;
            },
            "the service to deliver more");
    }

    /// <summary>
    /// Waits until the state says that every sink has passed a position, and that no backfill or resync is left. Returns
    /// false if cdc exits or reports a gap instead.
    /// </summary>
    public async Task<bool> SettleAsync(Lsn position)
    {
        var isLevel = false;
        await Wait.Until(
            async () =>
            {
                if (Service.HasExited || Service.Errors.Contains("accept the gap"))
                    return true;
                var state = await State.ReadAsync("state");
                var tables = await State.ReadAsync("tables");

                // The state must be from this start of the server, because checkpoints from before a restore can lie past
                // the position too.
                var startedAt = await Database.ScalarAsync<DateTime>("select pg_postmaster_start_time()");
                isLevel = (long?)state?["source"]!["startedAt"] == startedAt.Ticks && HaveAllPassed(state) && HasNoWorkLeft(tables);
                return isLevel;
            },
            "every sink to be level",
            TimeSpan.FromMinutes(4));
        return isLevel;

        bool HaveAllPassed(JsonNode state) =>
            state["checkpoints"]!.AsObject().All(sink => Lsn.Parse((string)sink.Value!["resume"]!) > position);

        static bool HasNoWorkLeft(JsonNode? tables) =>
            tables is not null && tables["jobs"]!.AsObject().Count + tables["resyncs"]!.AsObject().Count == 0;
    }

    public IEnumerable<string> AuditRecords() => Directory.GetFiles(Cdc.Directory["audit"], "*.jsonl")
        .Order(StringComparer.Ordinal)
        .SelectMany(Cdc.Lines);

    public async Task<List<string>> DocumentsAsync(string table)
    {
        await Search!.SendAsync(HttpMethod.Post, $"{IndexPrefix}-{table}/_refresh");
        var answer = await Search.SendAsync(HttpMethod.Post, $"{IndexPrefix}-{table}/_search", """{"size":10000}""");
        return [.. answer["hits"]!["hits"]!.AsArray().Select(hit => hit!["_source"]!.ToJsonString())];
    }

    public async ValueTask DisposeAsync()
    {
        _service?.Dispose();
        Topic.Dispose();
        Kafka.Dispose();
        Proxy.Dispose();
        Cdc.Dispose();
        await Database.Server.DisposeAsync();
        foreach (var destination in Destinations)
            await destination.DisposeAsync();
        if (Search is not null)
            await Search.SendAsync(HttpMethod.Delete, $"{IndexPrefix}-*");
    }

    private async Task StartDestinationsAsync()
    {
        try
        {
            foreach (var start in AllDestinations)
            {
                if (await start() is { } destination)
                    Destinations.Add(destination);
            }
        }
        catch
        {
            await DisposeAsync();
            throw;
        }
    }

    private void RequireService()
    {
        if (_service!.HasExited)
            throw new InvalidOperationException("The service ended by itself.");
    }
}
