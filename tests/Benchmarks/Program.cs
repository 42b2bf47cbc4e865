using CdcService.Benchmarks;
using CdcService.Support;

var rows = long.Parse(Option("--rows") ?? "2000000");
var runs = int.Parse(Option("--runs") ?? "3");
await using var server = await PostgresServer.StartAsync("fsync = on", "max_wal_size = 8GB");
var streams = new StreamWorkloads(server, rows, runs);
var large = new Lazy<Task<Backlog>>(() => Backlog.OfOrdersAsync(server, rows));
var small = new Lazy<Task<Backlog>>(() => Backlog.OfOrdersAsync(server, rows / 10));

// A backlog's reader must also go through whatever was logged after the backlog. So each backlog is read before the next
// is made, and the small one is made first.
var workloads = new OrderedDictionary<string, Func<Task>>
{
    ["latency"] = () => LatencyWorkload.RunAsync(runs, LatencyEnd.Broker),
    ["consumer"] = () => LatencyWorkload.RunAsync(runs, LatencyEnd.Consumer),
    ["latency-file"] = () => LatencyWorkload.RunAsync(runs, LatencyEnd.File),
    ["idle"] = () => IdleWorkload.RunAsync(server, runs),
    ["tables"] = CatalogWorkload.RunAsync,
    ["pgbench"] = streams.PgbenchAsync,
    ["slots"] = () => SlotsWorkload.RunAsync(server, rows, runs),
    ["shapes"] = streams.ShapesAsync,
    ["redis"] = () => RedisWorkload.RunAsync(server, rows / 4, runs),
    ["nats"] = () => NatsWorkload.RunAsync(server, rows / 4, runs),
    ["replica"] = () => ReplicaWorkload.RunAsync(server, rows, runs),
    ["small"] = async () => await streams.SmallAsync(await small.Value),
    ["backlog"] = async () => await streams.OrdersAsync(await large.Value, Option("--chart")),
    ["network"] = async () => await streams.NetworkAsync(await large.Value),
    ["audit"] = async () => await AuditWorkload.WriteAsync(await large.Value, runs),
    ["audit-history"] = () => AuditWorkload.HistoryAsync(server, rows * 5, isTable: false),
    ["audit-table-history"] = () => AuditWorkload.HistoryAsync(server, rows * 5, isTable: true),
    ["snapshot"] = async () => await TableWorkloads.SnapshotAsync(await small.Value, await large.Value, runs),
    ["verify"] = async () => await TableWorkloads.VerifyAsync(await small.Value, await large.Value, runs),
    ["documents"] = () => DocumentWorkload.RunAsync(server, rows / 10, runs),
    ["documents-memory"] = () => DocumentWorkload.MemoryAsync(server, rows),
    ["meilisearch"] = () => MeilisearchWorkload.RunAsync(server, rows / 20, runs),
    ["sqlite"] = () => SqliteWorkload.RunAsync(server, rows / 5, runs),
    ["audit-table"] = () => AuditTableWorkload.RunAsync(server, rows / 2, runs),
    ["opensearch"] = () => OpenSearchWorkload.RunAsync(server, rows / 5, runs),
    ["transaction"] = streams.LargeTransactionAsync,
    ["rows"] = async () => await RowBenchmarks.RunAsync(await small.Value),
};

var chosen = Option("--only")?.Split(',') ?? [.. workloads.Keys];
if (chosen.Except(workloads.Keys).FirstOrDefault() is { } unknown)
{
    await Console.Error.WriteLineAsync($"There is no workload \"{unknown}\". Choose from: {string.Join(", ", workloads.Keys)}.");
    return 2;
}

var kafka = KafkaCluster.RealServers ?? "stand-in (librdkafka's mock cluster)";
Console.WriteLine($"PostgreSQL {server.Version}, {Environment.ProcessorCount} cores, Kafka: {kafka}");
foreach (var name in workloads.Keys.Intersect(chosen))
    await workloads[name]();
return 0;

string? Option(string name) => args.SkipWhile(argument => argument != name).Skip(1).FirstOrDefault();
