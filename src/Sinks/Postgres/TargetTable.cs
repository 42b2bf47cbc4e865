using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>A column as the target has it.</summary>
/// <param name="Name">Its name, unquoted.</param>
/// <param name="Type">Its type as SQL.</param>
/// <param name="BaseType">Its type without a length, and without any domain around it.</param>
/// <param name="OperatorSchema">The quoted schema of that type's equality, which may be off the search path.</param>
/// <param name="IsDomain">Whether its type is a domain.</param>
/// <param name="IsNotNull">Whether it is NOT NULL.</param>
/// <param name="IsGenerated">Whether the target computes it, so that it cannot be written.</param>
/// <param name="IsAlwaysIdentity">Whether it is GENERATED ALWAYS AS IDENTITY.</param>
/// <param name="FillsItself">Whether it gets a value when an insert leaves it out.</param>
internal sealed record TargetColumn(
    string Name, string Type, string BaseType, string OperatorSchema, bool IsDomain, bool IsNotNull, bool IsGenerated,
    bool IsAlwaysIdentity, bool FillsItself)
{
    public string Quoted => Sql.Name(Name);

    /// <summary>The column's value in its base type. A domain over an enum has no operators of its own.</summary>
    public string In(string alias) => IsDomain ? $"{alias}.{Quoted}::{BaseType}" : $"{alias}.{Quoted}";

    public string IsEqual(string alias, string value) => $"{In(alias)} operator({OperatorSchema}.=) {value}";
}

/// <summary>A valid B-tree index on plain columns, of all rows.</summary>
/// <param name="Name">Its name, unquoted. A primary key's constraint has the same.</param>
/// <param name="Columns">The names of its key columns.</param>
/// <param name="IsPrimary">Whether it is the primary key.</param>
/// <param name="IsUnique">Whether it refuses a duplicate at once.</param>
internal sealed record TargetIndex(string Name, string[] Columns, bool IsPrimary, bool IsUnique)
{
    public bool IsOn(IEnumerable<string> columns) => Columns.ToHashSet().SetEquals(columns);
}

/// <summary>What can be read of a table quickly, and shows that someone else has changed it.</summary>
/// <param name="Oid">Its OID.</param>
/// <param name="Storage">A number that changes when the table is truncated, rewritten or replaced.</param>
/// <param name="Kind">Its <c>relkind</c>.</param>
/// <param name="LastColumn">The highest column number that it has used.</param>
/// <param name="IsWatched">Whether triggers or foreign keys act on this session's writes.</param>
/// <param name="IsOrdered">Whether even an insert or an update can have effects on other rows, by a trigger or a cascade.</param>
internal sealed record TableState(uint Oid, uint Storage, char Kind, short LastColumn, bool IsWatched, bool IsOrdered)
{
    /// <summary>An expression on <c>pg_class c</c> for the <see cref="Storage"/>. A partitioned table has no file.</summary>
    public const string StorageSql = "coalesce(nullif(c.relfilenode, 0), c.oid)";

    private const string Query = $"""
        select c.oid, {StorageSql}, c.relkind::text, c.relnatts,
               exists (select from pg_trigger where tgrelid = c.oid and tgenabled in ('A', firing))
               or (c.relkind = 'p' and firing = 'O' and exists (select from pg_constraint where conrelid = c.oid and contype = 'f')),
               exists (select from pg_trigger where tgrelid = c.oid and tgenabled in ('A', firing)
                       and (not tgisinternal or tgparentid <> 0 or tgfoid::regproc::text ~ '_(cascade|setnull|setdefault)_upd'))
        from pg_class c,
             (select case current_setting('session_replication_role') when 'replica' then 'R' else 'O' end::"char") mode (firing)
        where c.oid = to_regclass($1)
        """;

    /// <summary>Returns null if nothing has the quoted name.</summary>
    public static async Task<TableState?> ReadAsync(Database target, string name)
    {
        var states = await target.QueryAsync(
            Query,
            row => new TableState(
                Oid: row.GetFieldValue<uint>(0),
                Storage: row.GetFieldValue<uint>(1),
                Kind: row.GetString(2)[0],
                LastColumn: row.GetInt16(3),
                IsWatched: row.GetBoolean(4),
                IsOrdered: row.GetBoolean(5)),
            name);
        return states.FirstOrDefault();
    }
}

/// <summary>A table as the target's catalog has it.</summary>
/// <param name="Name">Its quoted name.</param>
/// <param name="State">What shows that it has changed.</param>
/// <param name="Columns">Its columns, in order.</param>
/// <param name="Indexes">The indexes by which rows can be found.</param>
/// <param name="UniqueIndexes">How many unique indexes and exclusion constraints it has, of any kind.</param>
internal sealed record TargetTable(string Name, TableState State, List<TargetColumn> Columns, List<TargetIndex> Indexes, int UniqueIndexes)
{
    private const string ColumnQuery = """
        select a.attname::text, format_type(a.atttypid, a.atttypmod), format_type(base.oid, -1),
               coalesce((select oprnamespace::regnamespace::text from pg_operator
                         where oprname = '=' and oprleft = base.oid and oprright = base.oid and oprnamespace = base.typnamespace),
                        'pg_catalog'),
               base.oid <> a.atttypid, a.attnotnull, a.attgenerated <> '', a.attidentity = 'a', a.atthasdef or a.attidentity <> ''
        from pg_attribute a, lateral (
            with recursive chain as (
                select oid, typbasetype, typnamespace from pg_type where oid = a.atttypid
                union all
                select t.oid, t.typbasetype, t.typnamespace from pg_type t join chain on t.oid = chain.typbasetype)
            select * from chain where typbasetype = 0) base
        where a.attrelid = $1 and a.attnum > 0 and not a.attisdropped order by a.attnum
        """;

    private const string IndexQuery = """
        select c.relname::text,
               array(select attname::text from unnest(i.indkey[:i.indnkeyatts - 1]) with ordinality k (number, place)
                     join pg_attribute on attrelid = i.indrelid and attnum = number order by place),
               i.indisprimary, i.indisunique and i.indimmediate, i.indisunique or i.indisexclusion,
               i.indisvalid and i.indpred is null and i.indexprs is null and c.relam = (select oid from pg_am where amname = 'btree')
        from pg_index i join pg_class c on c.oid = i.indexrelid where i.indrelid = $1
        """;

    public uint Oid => State.Oid;

    /// <summary>The table for a FROM list, with its partitions, and without the tables that inherit from it.</summary>
    public string Rows => State.Kind == 'p' ? Name : $"only {Name}";

    /// <summary>Returns null if nothing has the quoted name.</summary>
    /// <exception cref="SinkException">Something other than a table has it.</exception>
    public static async Task<TargetTable?> ReadAsync(Database target, string name)
    {
        if (await TableState.ReadAsync(target, name) is not { } state)
            return null;
        if (state.Kind is not ('r' or 'p'))
            throw new SinkException($"{name} in the target is not a table. Rename or drop it there, or exclude the table from the sink.");

        var columns = await target.QueryAsync(
            ColumnQuery,
            row => new TargetColumn(
                Name: row.GetString(0),
                Type: row.GetString(1),
                BaseType: row.GetString(2),
                OperatorSchema: row.GetString(3),
                IsDomain: row.GetBoolean(4),
                IsNotNull: row.GetBoolean(5),
                IsGenerated: row.GetBoolean(6),
                IsAlwaysIdentity: row.GetBoolean(7),
                FillsItself: row.GetBoolean(8)),
            state.Oid);
        var indexes = await target.QueryAsync(
            IndexQuery,
            row => (
                Index: new TargetIndex(row.GetString(0), row.GetFieldValue<string[]>(1), row.GetBoolean(2), row.GetBoolean(3)),
                Constrains: row.GetBoolean(4),
                IsPlain: row.GetBoolean(5)),
            state.Oid);
        var plain = indexes.Where(each => each.IsPlain).Select(each => each.Index);
        return new TargetTable(name, state, columns, [.. plain], indexes.Count(each => each.Constrains));
    }

    public TargetColumn? Find(string column) => Columns.Find(known => known.Name == column);

    public bool HasIndexOn(string column) => Indexes.Exists(index => index.Columns[0] == column);

    public Task<bool> HasRowsAsync(Database target) => target.ValueAsync<bool>($"select exists (select from {Rows})");

    /// <summary>Whether two rows have the same key. It reads the table only if no unique index rules that out.</summary>
    public async Task<bool> HasDuplicatesAsync(Database target, List<string> key)
    {
        if (key.Count == 0 || key.Exists(column => Find(column) is null) || Indexes.Exists(index => index.IsUnique && index.IsOn(key)))
            return false;
        var names = Sql.Names(key);
        return await target.ValueAsync<bool>(
            $"select exists (select from {Rows} where row({names}) is not null group by {names} having count(*) > 1)");
    }

    /// <summary>Reads the table again, after it was altered.</summary>
    public async Task<TargetTable> RereadAsync(Database target) => (await ReadAsync(target, Name))!;
}
