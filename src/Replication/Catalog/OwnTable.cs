using CdcService.Replication.Connections;
using CdcService.Replication.Events;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>A table that the service itself writes. A comment marks it, so that its changes are never captured and fed back.</summary>
internal sealed class OwnTable
{
    public const string Marker = "Written by cdc, and never captured by it";

    /// <summary>A condition on <c>pg_class c</c> that is true for a table that has the <see cref="Marker"/> as its comment.</summary>
    public const string IsOwnSql =
        "c.oid in (select objoid from pg_description "
        + $"where classoid = 'pg_class'::regclass and objsubid = 0 and description = '{Marker}')";

    private readonly TableName _name;
    private readonly string _schema;

    public OwnTable(string name)
    {
        if (name.Split('.') is not [{ Length: > 0 and < 64 } schema, { Length: > 0 and < 64 } table])
            throw new CdcException(CdcErrorKind.Configuration, $"\"{name}\" is not a table's name. Write schema.table.");
        _name = new TableName(schema, table);
        _schema = Primitives.Sql.Identifier(schema);
        Sql = Primitives.Sql.Identifier(schema, table);
    }

    /// <summary>The table's quoted name, with its schema.</summary>
    public string Sql { get; }

    /// <summary>Checks, for <c>cdc doctor</c>, that the role could use the table, and create it first if it is missing.</summary>
    /// <param name="connection">The connection to check on. The check changes nothing.</param>
    /// <param name="privileges">What the role must be able to do, such as <c>SELECT</c>.</param>
    /// <param name="cancellationToken">Cancels the query.</param>
    /// <exception cref="CdcException">The role could not. The message has the statements that would let it.</exception>
    public async Task RequireUsableAsync(NpgsqlConnection connection, string[] privileges, CancellationToken cancellationToken)
    {
        await connection.ExecuteAsync(
            $"{SourceDatabase.BeginReadingSql} set local search_path = {SessionSettings.OwnPath}", cancellationToken);
        var fixes = await connection.QueryAsync(
            $"""
            select fix
            from (select (select oid from pg_namespace where nspname = $1) as schema) s
            left join pg_class c on c.relnamespace = s.schema and c.relname = $2,
            unnest(array[
                case when s.schema is null and not has_database_privilege(current_database(), 'create')
                     then format('GRANT CREATE ON DATABASE %I TO %I;', current_database(), current_user) end,
                case when not has_schema_privilege(s.schema, 'usage')
                     then format('GRANT USAGE ON SCHEMA %I TO %I;', $1, current_user) end,
                case when c.oid is null and not has_schema_privilege(s.schema, 'create')
                     then format('GRANT CREATE ON SCHEMA %I TO %I;', $1, current_user) end,
                case when c.oid is not null and not {IsOwnSql}
                     then format('COMMENT ON TABLE %I.%I IS %L;', $1, $2, '{Marker}') end,
                (select format('GRANT %s ON %I.%I TO %I;', string_agg(lacking, ', '), $1, $2, current_user) from unnest($3) lacking
                 where not has_table_privilege(c.oid, lacking) having count(*) > 0)]) fix
            where fix is not null
            """,
            [_name.Schema, _name.Name, privileges],
            row => row.GetString(0),
            cancellationToken);
        await connection.ExecuteAsync("commit", cancellationToken);
        if (fixes.Count > 0)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The role cannot use the table {Sql}. If that is the right table, run {string.Join(' ', fixes)}");
        }
    }

    /// <summary>
    /// Creates the schema and the table, each only if it is missing. So a role that may not create anything can use a
    /// table that was made for it.
    /// </summary>
    public async Task CreateAsync(NpgsqlConnection connection, string columns, CancellationToken cancellationToken)
    {
        // Two instances may start at once, so an advisory lock makes them take turns.
        await connection.ExecuteAsync(
            $"begin; set local search_path = {SessionSettings.OwnPath}; select pg_advisory_xact_lock(hashtext('cdc: create table'))",
            cancellationToken);
        var found = await connection.QueryAsync(
            $"""
            select to_regnamespace($1) is not null, to_regclass($2) is not null,
                   exists (select from pg_class c where c.oid = to_regclass($2) and {IsOwnSql})
            """,
            [_schema, Sql],
            row => (row.GetBoolean(0), row.GetBoolean(1), row.GetBoolean(2)),
            cancellationToken);
        var (hasSchema, hasTable, isMarked) = found[0];
        if (hasTable && !isMarked)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The table {Sql} is not marked as one of cdc's. "
                + $"Choose another name or, if it was made for cdc, run: COMMENT ON TABLE {Sql} IS '{Marker}';");
        }

        var createSchema = hasSchema ? "" : $"create schema {_schema};";
        var createTable = hasTable ? "" : $"create table {Sql} ({columns}); comment on table {Sql} is '{Marker}';";
        await connection.ExecuteAsync(SessionSettings.ForDdl(createSchema + createTable) + "commit", cancellationToken);
    }
}
