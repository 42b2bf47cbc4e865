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

    /// <summary>Plans a query of each leaf, with the user's condition, and reads no row.</summary>
    public static async Task ProbeAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        var columns = string.Join(", ", table.Columns.Select(column => Sql.Identifier(column.Name)));
        await using var connection = await database.OpenAsync(cancellationToken);
        await connection.ExecuteAsync(database.BeginReadingSql, cancellationToken);

        // With a parameter, the text goes to the server as one statement, whatever the condition holds.
        foreach (var leaf in table.Leaves)
            await connection.QueryAsync($"select {columns} from {Chunk.Filtered($"only {leaf.Sql}", table.Name, where)} limit $1", [0], _ => 0, cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);
    }

    /// <summary>Like <see cref="ProbeAsync"/>, with an error for the user.</summary>
    public static async Task RequireAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        try
        {
            await ProbeAsync(database, table, where, cancellationToken);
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
