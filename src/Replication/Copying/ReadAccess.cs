using System.Text.RegularExpressions;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Copying;

/// <summary>Finds out early whether a table can be copied.</summary>
internal static partial class ReadAccess
{
    public static string Explain(PublishedTable table, string role, PostgresException refusal) => Explain(new TableName(table.Schema, table.Name), table.Leaves, role, refusal);

    public static string Explain(TableName table, Leaf[] leaves, string role, PostgresException refusal)
    {
        var grantee = Sql.Identifier(role);
        var relations = leaves.Select(leaf => leaf.Sql).Prepend(table.Quoted()).DistinctBy(name => name.Replace("\"", "", StringComparison.Ordinal)).ToList();
        var schemas = string.Join(", ", relations.Select(name => SchemaOf().Match(name).Value).DistinctBy(name => name.Trim('"')));
        var tables = relations.Count <= 20 ? string.Join(", ", relations) : $"ALL TABLES IN SCHEMA {schemas}";
        return $"Cannot copy {table.Schema}.{table.Name}: {refusal.MessageText}. " + refusal switch
        {
            { Routine: "check_enable_rls" } => $"Row-level security would hide rows. Run ALTER ROLE {grantee} BYPASSRLS; or leave the table out of source.tables.",
            { SqlState: PostgresErrorCodes.InsufficientPrivilege } =>
                $"Run GRANT USAGE ON SCHEMA {schemas} TO {grantee}; GRANT SELECT ON {tables} TO {grantee}; A role that may read only some columns needs ctid among them.",
            _ => "See the server's log for more.",
        };
    }

    /// <summary>The tables that the catalog does not show to be readable whole. Only they need a probe.</summary>
    public static async Task<List<PublishedTable>> DoubtfulAsync(SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        var doubtful = await database.QueryAsync(
            "select oid from pg_class where oid = any ($1) and (relrowsecurity or not has_table_privilege(oid, 'select') or not has_schema_privilege(relnamespace, 'usage'))",
            [PublishedTable.WithLeaves(tables).ToArray()], row => row.GetOid(0), cancellationToken);
        var leaves = doubtful.ToHashSet();
        return tables.FindAll(table => leaves.Contains(table.Oid) || Array.Exists(table.Leaves, leaf => leaves.Contains(leaf.Oid)));
    }

    /// <summary>Plans a chunk's query of each leaf, with the user's condition, and reads no row.</summary>
    public static async Task ProbeAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        var columns = string.Join(", ", table.Columns.Select(column => Sql.Identifier(column.Name)));
        await using var connection = await database.OpenAsync(cancellationToken);

        // Each leaf has a transaction of its own, so the locks do not add up. With a parameter, the text goes to the server as
        // one statement, whatever the condition holds.
        foreach (var leaf in table.Leaves)
        {
            var rows = $"only {leaf.Sql} where {new Segment(leaf.Oid, leaf.Filenode, 0, 0).Condition()} and ({table.RowFilter ?? "true"})";
            await connection.ExecuteAsync($"{SourceDatabase.BeginReadingSql} set local search_path = {SessionSettings.UserPath}", cancellationToken);
            await connection.QueryAsync($"select {columns} from {Chunk.Filtered(rows, table.Name, where)} limit $1", [0], _ => 0, cancellationToken);
            await connection.ExecuteAsync("commit", cancellationToken);
        }

        // Rows that are read by key are read through the root.
        if (table.IsPartitioned() && table.HasKey())
            await connection.ExecuteAsync($"select {columns} from only {table.QuotedName()}", cancellationToken);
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
                : new CdcException(CdcErrorKind.Failure, Explain(table, database.Server.Role, e), e);
        }
    }

    [GeneratedRegex("""^("([^"]|"")*"|[^.]+)""")]
    private static partial Regex SchemaOf();
}
