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

    /// <summary>The tables that the catalog does not show to be readable whole. Only they need a probe.</summary>
    public static async Task<List<PublishedTable>> DoubtfulAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        var doubtful = await database.QueryAsync(
            "select oid from pg_class where oid = any ($1) and (relrowsecurity or not has_table_privilege(oid, 'select') or not has_schema_privilege(relnamespace, 'usage'))",
            [tables.SelectMany(table => table.Leaves, (_, leaf) => leaf.Oid).ToArray()], row => row.GetOid(0), cancellationToken);
        var leaves = doubtful.ToHashSet();
        return tables.FindAll(table => Array.Exists(table.Leaves, leaf => leaves.Contains(leaf.Oid)));
    }

    /// <summary>Plans a query of each leaf, with the user's condition, and reads no row.</summary>
    public static async Task ProbeAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        var columns = string.Join(", ", table.Columns.Select(column => Sql.Identifier(column.Name)));
        await using var connection = await database.OpenAsync(cancellationToken);

        // Each leaf has a transaction of its own, so the locks do not add up. With a parameter, the text goes to the server as
        // one statement, whatever the condition holds.
        foreach (var leaf in table.Leaves)
        {
            await connection.ExecuteAsync(database.BeginReadingSql, cancellationToken);
            await connection.QueryAsync($"select {columns} from {Chunk.Filtered($"only {leaf.Sql}", table.Name, where)} limit $1", [0], _ => 0, cancellationToken);
            await connection.ExecuteAsync("commit", cancellationToken);
        }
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
