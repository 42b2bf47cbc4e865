using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Nine-column inserts, 100 a transaction, waiting behind a slot. Each contender gets a copy of the slot.</summary>
internal static class BacklogWorkload
{
    public static async Task<TestDatabase> CreateAsync(PostgresServer server, long rows)
    {
        var database = await server.CreateDatabaseAsync();
        using var directory = new TempDirectory();
        await File.WriteAllTextAsync(directory["backlog.sql"], TestDatabase.Script("orders-backlog.sql"));
        await ChildProcess.RunAsync(PostgresServer.Tool("psql"), ["-Xq", "-v", "ON_ERROR_STOP=1", "-v", $"batches={rows / 100}", "-f", directory["backlog.sql"], database.Url]);
        await database.ExecuteAsync("vacuum analyze orders", "checkpoint");
        return database;
    }

    public static async Task RunAsync(TestDatabase database, Outputs outputs, long rows, int runs)
    {
        var end = await database.WalEndAsync();
        var source = new { connection = database.Url, slot = "contender", snapshot = "never" };
        var comparison = new Comparison($"Backlog of {rows:N0} inserts", runs);
        Add("pg_recvlogical", () => Measurement.OfAsync(
            PostgresServer.Tool("pg_recvlogical"), "-d", database.Url, "-S", "contender", "--start", "--no-loop", "-E", end.ToString(),
            "-o", "proto_version=1", "-o", "publication_names=cdc", "-F", "0", "-f", "/dev/null"));
        Add("cdc to a file", () => outputs.ToFileAsync(source, rows));
        Add("cdc to Kafka", () => outputs.ToKafkaAsync(source, rows));
        Add("cdc to audit files", () => outputs.ToAuditAsync(source, rows));
        Add("the server, decoding only", () => Measurement.OfAsync(
            PostgresServer.Tool("psql"), "-Xc", "select count(*) from pg_logical_slot_peek_binary_changes('contender', null, null, 'proto_version', '1', 'publication_names', 'cdc')", database.Url));
        await comparison.RunAsync();

        void Add(string name, Func<Task<Measurement>> measure) => comparison.Add(name, rows, async () =>
        {
            await database.ExecuteAsync("select pg_copy_logical_replication_slot('base', 'contender')");
            var result = await measure();
            await database.DropSlotAsync("contender");
            return result;
        });
    }
}
