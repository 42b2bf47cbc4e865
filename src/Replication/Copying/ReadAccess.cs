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
    public static string Explain(PublishedTable table, string role, PostgresException refusal) =>
        Explain(new TableName(table.Schema, table.Name), table.Leaves, role, refusal);

    /// <summary>Words the server's refusal to read a table for the user, with the statements that would allow it.</summary>
    public static string Explain(TableName table, Leaf[] leaves, string role, PostgresException refusal)
    {
        var grantee = Sql.Identifier(role);
        var relations = leaves
            .Select(leaf => leaf.Sql)
            .Prepend(table.Quoted())
            .DistinctBy(name => name.Replace("\"", "", StringComparison.Ordinal))
            .ToList();
        var schemaNames = relations
            .Select(name => SchemaOf().Match(name).Value)
            .DistinctBy(name => name.Trim('"'));
        var schemas = string.Join(", ", schemaNames);
        var tables = relations.Count <= 20 ? string.Join(", ", relations) : $"ALL TABLES IN SCHEMA {schemas}";
        var remedy = refusal switch
        {
            { Routine: "check_enable_rls" } =>
                $"Row-level security would hide rows. Run ALTER ROLE {grantee} BYPASSRLS; or leave the table out of source.tables.",
            { SqlState: PostgresErrorCodes.InsufficientPrivilege } =>
                $"Run GRANT USAGE ON SCHEMA {schemas} TO {grantee}; GRANT SELECT ON {tables} TO {grantee}; "
                + "A role that may read only some columns needs ctid among them.",
            _ => "See the server's log for more.",
        };
        return $"Cannot copy {table.Schema}.{table.Name}: {refusal.MessageText}. " + remedy;
    }

    /// <summary>
    /// Finds the tables for which the catalog does not show that the role can read every row and column. Only those need
    /// <see cref="ProbeAsync"/>.
    /// </summary>
    public static async Task<List<PublishedTable>> DoubtfulAsync(
        SourceDatabase database, List<PublishedTable> tables, CancellationToken cancellationToken)
    {
        var oids = await database.QueryAsync(
            "select oid from pg_class where oid = any ($1) "
            + "and (relrowsecurity or not has_table_privilege(oid, 'select') or not has_schema_privilege(relnamespace, 'usage'))",
            [PublishedTable.WithLeaves(tables).ToArray()],
            row => row.GetOid(0),
            cancellationToken);
        var doubtful = oids.ToHashSet();
        return tables.FindAll(IsDoubtful);

        bool IsDoubtful(PublishedTable table) =>
            doubtful.Contains(table.Oid) || Array.Exists(table.Leaves, leaf => doubtful.Contains(leaf.Oid));
    }

    /// <summary>Has the server plan a chunk's query on each leaf, with the user's condition, without reading any row.</summary>
    public static async Task ProbeAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        var columns = string.Join(", ", table.Columns.Select(column => Sql.Identifier(column.Name)));
        await using var connection = await database.OpenAsync(cancellationToken);

        // Each leaf has a transaction of its own, so that the locks do not add up.
        foreach (var leaf in table.Leaves)
        {
            var emptyRange = new Segment(leaf.Oid, leaf.Filenode, Next: 0, End: 0);
            var rows = $"only {leaf.Sql} where {emptyRange.Condition()} and ({table.RowFilter ?? "true"})";
            await connection.ExecuteAsync(
                $"{SourceDatabase.BeginReadingSql} set local search_path = {SessionSettings.UserPath}", cancellationToken);

            // The limit is a parameter so that the text goes to the server as one statement, whatever the condition contains.
            var query = $"select {columns} from {Chunk.Filtered(rows, table.Name, where)} limit $1";
            await connection.QueryAsync(query, [0], _ => 0, cancellationToken);
            await connection.ExecuteAsync("commit", cancellationToken);
        }

        // Rows that are read by key are read through the root, so the role needs the right to read that too.
        if (table.IsPartitioned() && table.HasKey())
            await connection.ExecuteAsync($"select {columns} from only {table.QuotedName()}", cancellationToken);
    }

    /// <summary>Like <see cref="ProbeAsync"/>, but turns a refusal into an error that is worded for the user.</summary>
    public static async Task RequireAsync(SourceDatabase database, PublishedTable table, string? where, CancellationToken cancellationToken)
    {
        try
        {
            await ProbeAsync(database, table, where, cancellationToken);
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e)
            || (e.SqlState == PostgresErrorCodes.UndefinedTable && where is null))
        {
            // The table is locked or gone, so the probe shows nothing. The copy itself will find out whether it can be read.
        }
        catch (PostgresException e) when (!ErrorPolicy.IsTransient(e))
        {
            if (where is not null && e.SqlState != PostgresErrorCodes.InsufficientPrivilege)
            {
                throw new CdcException(
                    CdcErrorKind.Configuration,
                    $"--where is not a condition on {table}: {e.MessageText}. Write it as you would after WHERE.",
                    e);
            }

            throw new CdcException(CdcErrorKind.Failure, Explain(table, database.Server.Role, e), e);
        }
    }

    /// <summary>Matches the schema, quoted or not, at the start of a qualified name.</summary>
    [GeneratedRegex("""^("([^"]|"")*"|[^.]+)""")]
    private static partial Regex SchemaOf();
}
