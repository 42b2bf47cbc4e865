using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// Gets rows past the target's foreign keys, for a role that may not set <c>session_replication_role</c>. Streamed changes come
/// in an order that satisfies them, but copied rows do not. A key that is in the way is dropped, and added again as NOT VALID
/// before the commit, so no other session is ever without it.
/// </summary>
internal sealed class ForeignKeys(Database target, ReplicaLog log, bool areEnforced)
{
    // A partitioned table cannot have a NOT VALID key before PostgreSQL 18.
    private const string Select = """
        select format('%s.%I', c.relnamespace::regnamespace, c.relname), quote_ident(k.conname), pg_get_constraintdef(k.oid),
               quote_nullable(obj_description(k.oid, 'pg_constraint')),
               pg_has_role(c.relowner, 'usage') and has_table_privilege(k.confrelid, 'references')
               and (c.relkind = 'r' or current_setting('server_version_num')::int >= 180000)
        from pg_constraint k join pg_class c on c.oid = k.conrelid where k.contype = 'f' and k.conparentid = 0
        """;

    private readonly HashSet<(string Table, string Name)> _planned = [];
    private readonly HashSet<ForeignKey> _suspended = [];

    /// <summary>Has the next transaction suspend the key that was violated. Returns false if that cannot be done, or was done.</summary>
    public async Task<bool> TryPlanSuspensionAsync(PostgresException violation)
    {
        if (violation is not { SchemaName: { } schema, TableName: { } table, ConstraintName: { } name })
            return false;

        // The key of a partition is part of its root's.
        var keys = await target.QueryAsync(
            $"""
            with recursive chain as (
                select oid, conparentid from pg_constraint where conrelid = to_regclass($1) and conname = $2
                union all
                select p.oid, p.conparentid from pg_constraint p join chain on p.oid = chain.conparentid)
            {Select} and k.oid in (select oid from chain)
            """,
            Read,
            Sql.Name(schema, table), name);
        return keys is [{ CanBeSuspended: true } key] && _planned.Add((key.Table, key.Name));
    }

    /// <summary>Call it at the start of each transaction.</summary>
    public async Task SuspendPlannedAsync()
    {
        _suspended.Clear();
        foreach (var (table, name) in _planned)
        {
            var keys = await target.QueryAsync($"{Select} and c.oid = to_regclass($1) and quote_ident(k.conname) = $2", Read, table, name);
            await SuspendAsync(keys);
        }
    }

    /// <summary>Suspends the keys by which emptying these tables would delete or change rows of others, which the source keeps.</summary>
    public async Task SuspendActionsAsync(List<TargetTable> tables)
    {
        if (!areEnforced)
            return;
        var keys = await target.QueryAsync(
            $"{Select} and k.confrelid = any ($1) and k.conrelid <> all ($1) and k.confdeltype in ('c', 'n', 'd')",
            Read,
            tables.Select(table => table.Oid).ToArray());
        if (keys.Find(key => !key.CanBeSuspended) is { } lasting)
        {
            throw new SinkException(
                $"A table must be emptied in the target, and the foreign key {lasting.Name} would then change rows of {lasting.Table}. "
                + "Let the role set session_replication_role, or drop that key.");
        }

        await SuspendAsync(keys);
    }

    /// <summary>Call it before each commit. A savepoint may have brought a key back, so each is dropped if it exists.</summary>
    public async Task RestoreAsync()
    {
        foreach (var key in _suspended)
        {
            var isNotValid = key.Definition.EndsWith(" NOT VALID", StringComparison.Ordinal);
            var definition = isNotValid ? key.Definition : $"{key.Definition} not valid";
            await target.AlterAsync(
                $"alter table {key.Table} drop constraint if exists {key.Name}, add constraint {key.Name} {definition}; "
                + $"comment on constraint {key.Name} on {key.Table} is {key.Comment}");
            log.Warn(
                $"may not set session_replication_role, and writes rows past the foreign key {key.Name}, which is now NOT VALID. "
                + $"Once the tables are copied, run in the target: ALTER TABLE {key.Table} VALIDATE CONSTRAINT {key.Name};");
        }
    }

    /// <summary>While rows are being copied, the next transaction would fail on the same keys, so those stay planned.</summary>
    public void Committed(bool expectsMore)
    {
        if (!expectsMore)
            _planned.Clear();
    }

    private static ForeignKey Read(NpgsqlDataReader row) =>
        new(Table: row.GetString(0), Name: row.GetString(1), Definition: row.GetString(2), Comment: row.GetString(3), row.GetBoolean(4));

    private async Task SuspendAsync(List<ForeignKey> keys)
    {
        foreach (var key in keys)
        {
            await target.AlterAsync($"alter table {key.Table} drop constraint {key.Name}");
            _suspended.Add(key);
        }
    }

    /// <summary>The texts are SQL.</summary>
    private sealed record ForeignKey(string Table, string Name, string Definition, string Comment, bool CanBeSuspended);
}
