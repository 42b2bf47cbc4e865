using Npgsql;

namespace CdcService.Replication;

/// <summary>For sinks that write to PostgreSQL.</summary>
public static class SinkDatabase
{
    /// <summary>
    /// Opens a connection whose commits are durable, and creates a table if it is missing. The table is marked so that
    /// its changes are never captured, which makes it safe to keep in the source database.
    /// </summary>
    /// <param name="connection">As in <see cref="SourceOptions.Connection"/>.</param>
    /// <param name="table"><c>schema.table</c>, unquoted.</param>
    /// <param name="columns">The SQL between the parentheses of CREATE TABLE. Null creates nothing.</param>
    /// <param name="cancellationToken">Cancels connecting.</param>
    /// <returns>The connection, and the table's name quoted for SQL.</returns>
    /// <exception cref="CdcException">Retrying will not help.</exception>
    public static async Task<(NpgsqlConnection Connection, string Table)> OpenAsync(string connection, string table, string? columns, CancellationToken cancellationToken)
    {
        var own = new OwnTable(table);
        return (await OpenAsync(connection, opened => columns is null ? Task.CompletedTask : own.CreateAsync(opened, columns, cancellationToken), cancellationToken), own.Sql);
    }

    /// <summary>Opens a connection whose commits are durable.</summary>
    /// <exception cref="CdcException">Retrying will not help.</exception>
    public static Task<NpgsqlConnection> ConnectAsync(string connection, CancellationToken cancellationToken) => OpenAsync(connection, _ => Task.CompletedTask, cancellationToken);

    private static async Task<NpgsqlConnection> OpenAsync(string connection, Func<NpgsqlConnection, Task> prepare, CancellationToken cancellationToken)
    {
        NpgsqlConnection? opened = null;
        try
        {
            await using var database = await SourceDatabase.ConnectAsync(connection, cancellationToken);
            await prepare(opened = await database.OpenDurableAsync("", cancellationToken));
            return opened;
        }
        catch (Exception e)
        {
            await (opened?.DisposeAsync() ?? default);
            if (e is NpgsqlException && !ErrorPolicy.IsTransient(e))
                throw ErrorPolicy.Explain(e)!;
            throw;
        }
    }
}
