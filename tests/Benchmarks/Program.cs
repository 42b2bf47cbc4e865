using CdcService.Benchmarks;
using CdcService.Support;

// scripts/bench passes the published program, and then its own arguments.
var rows = long.Parse(Option("--rows") ?? "2000000") / 100 * 100;
var runs = int.Parse(Option("--runs") ?? "3");
var outputs = new Outputs(args[0]);

await using var server = await PostgresServer.StartAsync("fsync = on", "max_wal_size = 8GB");
Console.WriteLine($"PostgreSQL {server.Version}, {Environment.ProcessorCount} cores, Kafka: {Environment.GetEnvironmentVariable("CDC_TEST_KAFKA") ?? "stand-in (librdkafka's mock cluster)"}");
var large = await BacklogWorkload.CreateAsync(server, rows);
if (Wants("backlog"))
    await BacklogWorkload.RunAsync(large, outputs, rows, runs);
await large.DropSlotAsync("base");

var small = await BacklogWorkload.CreateAsync(server, rows / 10);
await small.DropSlotAsync("base");
(TestDatabase Database, long Rows)[] sizes = [(large, rows), (small, rows / 1000 * 100)];
if (Wants("snapshot"))
    await TableWorkloads.SnapshotAsync(sizes, outputs, runs);
if (Wants("verify"))
    await TableWorkloads.VerifyAsync(sizes, outputs, runs);
if (Wants("transaction"))
    await LargeTransactionWorkload.RunAsync(server, outputs, rows);

bool Wants(string workload) => Option("--only")?.Split(',').Contains(workload) ?? true;

string? Option(string name) => args.SkipWhile(argument => argument != name).Skip(1).FirstOrDefault();
