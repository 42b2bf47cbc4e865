using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Changes that wait behind a slot. Each contender reads a copy of that slot.</summary>
internal sealed record Backlog(TestDatabase Database, long Rows, string End)
{
    private const string Slot = "select pg_create_logical_replication_slot('base', 'pgoutput')";

    public string Base => $"{Database.Name}_base";

    /// <summary>The URL that contenders connect to.</summary>
    public string Url { get; init; } = Database.Url;

    private object Source => new { connection = Url, slot = "contender", snapshot = "never" };

    /// <summary>Nine-column inserts, 100 a transaction.</summary>
    public static async Task<Backlog> OfOrdersAsync(PostgresServer server, long rows)
    {
        var database = await server.CreateDatabaseAsync();
        using var directory = new TempDirectory();
        await File.WriteAllTextAsync(directory["backlog.sql"], TestDatabase.Script("orders-backlog.sql"));
        await ChildProcess.RunAsync(
            PostgresServer.Tool("psql"),
            ["-Xq", "-v", "ON_ERROR_STOP=1", "-v", $"batches={rows / 100}", "-f", directory["backlog.sql"], database.Url]);
        return await SealAsync(database, rows / 100 * 100);
    }

    /// <summary>pgbench's default script: three updates and an insert a transaction.</summary>
    public static async Task<Backlog> OfPgbenchAsync(PostgresServer server, long transactions)
    {
        var database = await server.CreateDatabaseAsync();
        await database.PgbenchAsync("-iq", "-s", "4");
        await database.ExecuteAsync(
            $"create publication cdc for all tables; alter database {database.Name} set synchronous_commit = off",
            Slot);
        await database.PgbenchAsync("-n", "-M", "prepared", "-c", "2", "-j", "2", "-t", $"{transactions / 2}");
        return await SealAsync(database, transactions / 2 * 8);
    }

    /// <summary>
    /// Runs a PL/pgSQL statement that inserts <paramref name="rowsEach"/> rows, once in each transaction. The statement can
    /// use <c>t</c>, the number of the transaction, which starts at zero.
    /// </summary>
    public static async Task<Backlog> OfAsync(PostgresServer server, string schema, string statement, long transactions, long rowsEach)
    {
        var database = await server.CreateDatabaseAsync();
        await database.ExecuteAsync(
            schema,
            "create publication cdc for all tables",
            Slot,
            "set synchronous_commit = off",
            $"do $$ begin for t in 0 .. {transactions - 1} loop {statement}; commit; end loop; end $$");
        return await SealAsync(database, transactions * rowsEach);
    }

    public Contender RecvLogical() => On("pg_recvlogical", _ => Measurement.OfAsync(
        PostgresServer.Tool("pg_recvlogical"),
        "-d", Url, "-S", "contender", "--start", "--no-loop", "-E", End,
        "-o", "proto_version=1", "-o", "publication_names=cdc", "-F", "0", "-f", "/dev/null"));

    public Contender DecodingOnly() => On("the server, decoding only", _ => Measurement.OfAsync(
        PostgresServer.Tool("psql"),
        "-Xc",
        "select count(*) from pg_logical_slot_peek_binary_changes('contender', null, null,"
        + " 'proto_version', '1', 'publication_names', 'cdc')",
        Url));

    public Contender Streaming(string name, Output output)
    {
        var source = new { connection = Url, slot = "contender", snapshot = "never", bulkReadSize = 0 };
        return On(name, _ => Published.DeliverAsync(source, Rows, output));
    }

    public Contender Cdc(string name, params Output[] outputs) => On(name, source => Published.DeliverAsync(source, Rows, outputs));

    private static async Task<Backlog> SealAsync(TestDatabase database, long rows)
    {
        await database.ExecuteAsync(
            "vacuum analyze",
            "checkpoint",
            $"select pg_copy_logical_replication_slot('base', '{database.Name}_base')",
            "select pg_drop_replication_slot('base')");
        return new Backlog(database, rows, $"{await database.WalEndAsync()}");
    }

    public Contender On(string name, Func<object, Task<Measurement>> measure) => new(name, Rows, async () =>
    {
        await Database.ExecuteAsync($"select pg_copy_logical_replication_slot('{Base}', 'contender')");
        var before = ServerCpuSeconds();
        var result = await measure(Source);
        await Database.DropSlotAsync("contender");
        await Database.ExecuteAsync("drop publication if exists cdc_slot_contender");
        return result with { ServerCpuSeconds = ServerCpuSeconds() - before };
    });

    public double? ServerCpuSeconds() => OperatingSystem.IsLinux() ? Database.Server.CpuSeconds() : null;
}
