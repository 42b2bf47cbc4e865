using Npgsql;

namespace CdcService.Replication;

/// <summary>A table that the service itself writes. A comment marks it, so that its changes are never captured and fed back.</summary>
internal sealed class OwnTable
{
    public const string Marker = "Written by cdc, and never captured by it";

    /// <summary>A condition on <c>pg_class c</c>.</summary>
    public const string IsOwnSql = $"c.oid in (select objoid from pg_description where classoid = 'pg_class'::regclass and objsubid = 0 and description = '{Marker}')";

    private readonly string _schema;

    public OwnTable(string name)
    {
        if (name.Split('.') is not [{ Length: > 0 and < 64 } schema, { Length: > 0 and < 64 } table])
            throw new CdcException(CdcErrorKind.Configuration, $"\"{name}\" is not a table's name. Write schema.table.");
        (_schema, Sql) = (Replication.Sql.Identifier(schema), Replication.Sql.Identifier(schema, table));
    }

    public string Sql { get; }

    /// <summary>Creates what is missing, so a role that may not create anything can use a table that was made for it.</summary>
    public async Task CreateAsync(NpgsqlConnection connection, string columns, CancellationToken cancellationToken)
    {
        // Two instances may start at once.
        await connection.ExecuteAsync("begin; select pg_advisory_xact_lock(hashtext('cdc: create table'))", cancellationToken);
        var (hasSchema, hasTable, isMarked) = (await connection.QueryAsync(
            $"select to_regnamespace($1) is not null, to_regclass($2) is not null, exists (select from pg_class c where c.oid = to_regclass($2) and {IsOwnSql})",
            [_schema, Sql], row => (row.GetBoolean(0), row.GetBoolean(1), row.GetBoolean(2)), cancellationToken))[0];
        if (hasTable && !isMarked)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"The table {Sql} is not marked as one of cdc's. Choose another name or, if it was made for cdc, run: COMMENT ON TABLE {Sql} IS '{Marker}';");
        }

        await connection.ExecuteAsync(
            (hasSchema ? "" : $"create schema {_schema};") + (hasTable ? "" : $"create table {Sql} ({columns}); comment on table {Sql} is '{Marker}';") + "commit",
            cancellationToken);
    }
}
