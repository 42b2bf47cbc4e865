using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>One connection, with short forms of running a statement. Cancelling the token ends whatever it is doing.</summary>
internal sealed class Database(NpgsqlConnection connection, CancellationToken cancellationToken) : IAsyncDisposable
{
    public NpgsqlConnection Connection { get; private set; } = connection;

    public CancellationToken Token => cancellationToken;

    public static async Task<Database> ConnectAsync(string connection, CancellationToken cancellationToken) =>
        new(await SinkDatabase.ConnectAsync(connection, cancellationToken), cancellationToken);

    /// <summary>Replaces the connection with one to a new session.</summary>
    public async Task ReconnectAsync(string text)
    {
        await Connection.DisposeAsync();
        Connection = await SinkDatabase.ConnectAsync(text, cancellationToken);
    }

    /// <summary>Returns how many rows the statement changed.</summary>
    public Task<int> ExecuteAsync(string sql, params object[] arguments) => Connection.ExecuteAsync(sql, arguments, cancellationToken);

    public Task<List<T>> QueryAsync<T>(string sql, Func<NpgsqlDataReader, T> read, params object[] arguments) =>
        Connection.QueryAsync(sql, read, arguments, cancellationToken);

    /// <summary>Returns the first value of the result, or the default if there is no row or the value is NULL.</summary>
    public async Task<T?> ValueAsync<T>(string sql, params object[] arguments)
    {
        var values = await QueryAsync(sql, row => row.IsDBNull(0) ? default : row.GetFieldValue<T>(0), arguments);
        return values.FirstOrDefault();
    }

    /// <summary>Runs DDL inside a transaction. The server alters no table that has deferred checks waiting, so those run first.</summary>
    public Task AlterAsync(string statements) => ExecuteAsync($"set constraints all immediate; {statements}; set constraints all deferred");

    /// <summary>Like <see cref="AlterAsync"/>, but undoes the DDL and returns false if it fails in a way that was expected.</summary>
    public async Task<bool> TryAlterAsync(string statements, Func<PostgresException, bool> isExpected)
    {
        await ExecuteAsync("set constraints all immediate; set constraints all deferred; savepoint ddl");
        try
        {
            await ExecuteAsync($"{statements}; release ddl");
            return true;
        }
        catch (PostgresException e) when (isExpected(e))
        {
            await ExecuteAsync("rollback to ddl; release ddl");
            return false;
        }
    }

    /// <summary>CREATE SCHEMA IF NOT EXISTS needs the right to create one even if it exists, so this looks first.</summary>
    public async Task EnsureSchemaAsync(string schema)
    {
        if (!await ValueAsync<bool>("select exists (select from pg_namespace where nspname = $1)", schema))
            await ExecuteAsync($"create schema {Sql.Name(schema)}");
    }

    public ValueTask DisposeAsync() => Connection.DisposeAsync();
}
