using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication;

/// <summary>Connections and tables for sinks that write to PostgreSQL.</summary>
public static class SinkDatabase
{
    /// <summary>Opens a connection, given as in <see cref="SourceOptions.Connection"/>, whose commits are durable.</summary>
    /// <exception cref="CdcException">Connecting failed in a way that retrying will not cure.</exception>
    public static async Task<NpgsqlConnection> ConnectAsync(string connection, CancellationToken cancellationToken)
    {
        try
        {
            await using var database = await SourceDatabase.ConnectAsync(connection, reread: null, isForSink: true, cancellationToken);
            return await database.OpenDurableAsync("", cancellationToken);
        }
        catch (NpgsqlException e) when (!ErrorPolicy.IsTransient(e))
        {
            throw ErrorPolicy.Explain(e)!;
        }
    }

    /// <summary>
    /// Creates a table if it is missing. The table is marked so that its changes are never captured, which makes it safe to
    /// keep in the source database.
    /// </summary>
    /// <param name="connection">An open connection.</param>
    /// <param name="table"><c>schema.table</c>, unquoted.</param>
    /// <param name="columns">The SQL between the parentheses of CREATE TABLE.</param>
    /// <param name="cancellationToken">Cancels the statements.</param>
    /// <exception cref="CdcException">Creating the table failed in a way that retrying will not cure.</exception>
    public static async Task CreateTableAsync(
        NpgsqlConnection connection, string table, string columns, CancellationToken cancellationToken)
    {
        try
        {
            await new OwnTable(table).CreateAsync(connection, columns, cancellationToken);
        }
        catch (NpgsqlException e) when (!ErrorPolicy.IsTransient(e))
        {
            throw ErrorPolicy.Explain(e)!;
        }
    }

    /// <summary>
    /// Throws unless <see cref="CreateTableAsync"/> would work and the role could then use the table. It changes nothing, so
    /// it suits <see cref="SinkRegistration.Check"/>.
    /// </summary>
    /// <param name="connection">An open connection.</param>
    /// <param name="table"><c>schema.table</c>, unquoted.</param>
    /// <param name="privileges">The privileges that the sink needs on the table, such as <c>SELECT</c> and <c>INSERT</c>.</param>
    /// <param name="cancellationToken">Cancels the query.</param>
    /// <exception cref="CdcException">The check failed. The message has the statements that would make it pass.</exception>
    public static Task CheckTableAsync(
        NpgsqlConnection connection, string table, IEnumerable<string> privileges, CancellationToken cancellationToken) =>
        new OwnTable(table).RequireUsableAsync(connection, [.. privileges], cancellationToken);

    /// <summary>Quotes <c>schema.table</c> for SQL.</summary>
    /// <exception cref="CdcException">The text is not such a name.</exception>
    public static string Quote(string table) => new OwnTable(table).Sql;

    /// <summary>Checks the form of a connection, without connecting.</summary>
    /// <exception cref="CdcException">The connection is malformed.</exception>
    public static void Validate(string connection) => _ = ConnectionText.Parse(connection);
}
