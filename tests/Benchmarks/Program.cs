using CdcService.Benchmarks;
using CdcService.Support;

// scripts/bench passes the published program, and then its own arguments.
var rows = long.Parse(Option("--rows") ?? "2000000") / 100 * 100;
var runs = int.Parse(Option("--runs") ?? "3");
var outputs = new Outputs(args[0]);

await using var server = await PostgresServer.StartAsync("fsync = on", "max_wal_size = 8GB");
Console.WriteLine($"PostgreSQL {server.Version}, {Environment.ProcessorCount} cores, Kafka: {Environment.GetEnvironmentVariable("CDC_TEST_KAFKA") ?? "stand-in (librdkafka's mock cluster)"}");
var database = await BacklogWorkload.CreateAsync(server, rows);
await BacklogWorkload.RunAsync(database, outputs, rows, runs);

string? Option(string name) => args.SkipWhile(argument => argument != name).Skip(1).FirstOrDefault();
