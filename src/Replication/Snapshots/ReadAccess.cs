using Npgsql;

namespace CdcService.Replication;

/// <summary>Finds out early whether a table can be copied.</summary>
internal static class ReadAccess
{
    public static string Explain(string table, string quotedName, string role, PostgresException refusal) =>
        $"Cannot copy {table}: {refusal.MessageText}. " + refusal switch
        {
            { Routine: "check_enable_rls" } => $"Row-level security would hide rows. Run ALTER ROLE {Sql.Identifier(role)} BYPASSRLS;",
            { SqlState: PostgresErrorCodes.InsufficientPrivilege } => $"Run GRANT SELECT ON {quotedName} TO {Sql.Identifier(role)}; and the same for each partition, with USAGE on the schema.",
            _ => "See the server's log for more.",
        };

    /// <summary>Plans a query of the table and reads no row.</summary>
    /// <param name="database">The server.</param>
    /// <param name="table">The table.</param>
    /// <param name="where">The user's condition.</param>
    /// <param name="cancellationToken">Cancels the query.</param>
    public static async Task RequireAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        var columns = string.Join(", ", table.Columns.Select(column => Sql.Identifier(column.Name)));
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            await connection.ExecuteAsync(database.BeginReadingSql, cancellationToken);

            // With a parameter, the text goes to the server as one statement, whatever the condition holds.
            foreach (var leaf in table.Leaves)
                await connection.QueryAsync($"select {columns} from {Chunk.Filtered($"only {leaf.Sql}", table.Name, where)} limit $1", [0], _ => 0, cancellationToken);
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e) || (e.SqlState == PostgresErrorCodes.UndefinedTable && where is null))
        {
            // The copy itself will tell.
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            throw where is not null && e.SqlState != PostgresErrorCodes.InsufficientPrivilege
                ? new CdcException(CdcErrorKind.Configuration, $"--where is not a condition on {table}: {e.MessageText}. Write it as you would after WHERE.", e)
                : new CdcException(CdcErrorKind.Failure, Explain(table.ToString(), table.QuotedName(), database.Server.Role, e), e);
        }
    }
}
