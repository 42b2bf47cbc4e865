using System.Collections.Concurrent;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Support;

/// <summary>
/// One database of a <see cref="PostgresServer"/>. Its sessions have the default output settings, whatever the database's are.
/// </summary>
public sealed class TestDatabase(PostgresServer server, string name)
{
    private static readonly ConcurrentDictionary<string, NpgsqlDataSource> Sources = new();

    public PostgresServer Server => server;

    public string Name => name;

    public string Url => UrlAt(server.Port);

    public static string Script(string file)
    {
        using var reader = new StreamReader(typeof(TestDatabase).Assembly.GetManifestResourceStream(file)!);
        return reader.ReadToEnd();
    }

    public string UrlAt(int port, string user = "postgres") => $"postgres://{user}@127.0.0.1:{port}/{name}";

    /// <summary>Opens a session that ends when it is disposed.</summary>
    public async Task<NpgsqlConnection> OpenAsync(int? port = null) =>
        await SourceOf(port ?? server.Port, isPooled: false).OpenConnectionAsync();

    /// <summary>Runs each text as one transaction.</summary>
    public async Task ExecuteAsync(params IEnumerable<string> transactions)
    {
        var statements = transactions.Where(sql => sql.Length > 0).ToList();

        // A session keeps its replication origin when it goes back to the pool.
        var setsOrigin = statements.Exists(sql => sql.Contains("pg_replication_origin_session_setup"));
        await using var connection = setsOrigin ? await OpenAsync() : await BorrowAsync();
        foreach (var sql in statements)
            await connection.RunAsync(sql);
    }

    /// <summary>Returns the first column of a query.</summary>
    public async Task<List<T>> ColumnAsync<T>(string sql)
    {
        await using var connection = await BorrowAsync();
        await using var command = new NpgsqlCommand(sql, connection);
        await using var reader = await command.ExecuteReaderAsync();
        var values = new List<T>();
        while (await reader.ReadAsync())
            values.Add(reader.GetFieldValue<T>(0));
        return values;
    }

    public async Task<T> ScalarAsync<T>(string sql) => (await ColumnAsync<T>(sql)).Single();

    public Task Until(string condition) => Wait.Until(() => ScalarAsync<bool>($"select coalesce(({condition}), false)"), condition);

    public async Task<Lsn> WalEndAsync() => Lsn.Parse(await ScalarAsync<string>("select pg_current_wal_flush_lsn()::text"));

    /// <summary>Moves the end of the log past a position, and changes no table.</summary>
    public async Task PassAsync(Lsn position)
    {
        while (await WalEndAsync() <= position)
            await ExecuteAsync("select pg_current_xact_id()", "select pg_switch_wal()");
    }

    public async Task<Lsn> ConfirmedAsync(string slot) =>
        Lsn.Parse(await ScalarAsync<string>($"select confirmed_flush_lsn::text from pg_replication_slots where slot_name = '{slot}'"));

    public async Task DropSlotAsync(string slot)
    {
        await Until($"select not active from pg_replication_slots where slot_name = '{slot}'");
        await ExecuteAsync($"select pg_drop_replication_slot('{slot}')");
    }

    public Task<string> PgbenchAsync(params string[] arguments) =>
        ChildProcess.RunAsync(PostgresServer.Tool("pgbench"), [.. arguments, Url]);

    public ChildProcess StartPgbench(params string[] arguments) => new(PostgresServer.Tool("pgbench"), [.. arguments, Url]);

    /// <summary>Takes a session from a pool, because a new server process for each statement would take most of the tests' time.</summary>
    private async Task<NpgsqlConnection> BorrowAsync()
    {
        var connection = await SourceOf(server.Port, isPooled: true).OpenConnectionAsync();
        try
        {
            await connection.RunAsync("select");
            return connection;
        }
        catch (NpgsqlException)
        {
            // The server has ended the session since it was last used.
            await connection.DisposeAsync();
            return await OpenAsync();
        }
    }

    private NpgsqlDataSource SourceOf(int port, bool isPooled) => Sources.GetOrAdd(
        $"Host=127.0.0.1;Port={port};Username=postgres;Database={name};"
        + $"Pooling={isPooled};Connection Idle Lifetime=2;Connection Pruning Interval=1;"
        + "Timezone=UTC;Command Timeout=180;GSS Encryption Mode=Disable;"
        + "Options=-c DateStyle=ISO,MDY -c IntervalStyle=postgres -c bytea_output=hex -c extra_float_digits=1",
        text => new NpgsqlSlimDataSourceBuilder(text)
            .EnableArrays()
            .EnableTransportSecurity()
            .ConfigureTypeLoading(types => types.EnableTypeLoading(false))
            .Build());
}

public static class ConnectionExtensions
{
    public static async Task RunAsync(this NpgsqlConnection connection, string sql)
    {
        await using var command = new NpgsqlCommand(sql, connection);
        await command.ExecuteNonQueryAsync();
    }
}
