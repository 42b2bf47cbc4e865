using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>A column that the sink has written, as the source last had it.</summary>
/// <param name="Name">Its name in the target.</param>
/// <param name="Number">Its number in the source, which shows a rename. Zero if that is not known.</param>
/// <param name="Type">The OID and the modifier of its type in the source, which show a conversion.</param>
internal sealed record MirroredColumn(string Name, int Number, string Type)
{
    public static MirroredColumn Of(Column column) => new(column.Name, column.Number, $"{column.TypeOid}/{TargetTypes.ModifierOf(column)}");
}

/// <summary>
/// What the sink last made of a table. The sink follows the source's changes from that. It does not undo how the user's own
/// definition differs from the source's.
/// </summary>
/// <param name="Name">The quoted name.</param>
/// <param name="SourceOid">The table's OID in the source. Zero if the source has moved to another cluster since.</param>
/// <param name="Storage">See <see cref="TableState.Storage"/>.</param>
/// <param name="Columns">The columns that it has written, including those that the source no longer has.</param>
/// <param name="Key">The names of the key's columns.</param>
/// <param name="HadRows">Whether the table had rows before the sink first wrote to it.</param>
internal sealed record TableRecord(string Name, uint SourceOid, uint Storage, List<MirroredColumn> Columns, string[] Key, bool HadRows);

/// <summary>The records of one copy. They are kept in the target, and change in the same transaction as its tables.</summary>
internal sealed class TableRecords(Database target, string id, long source)
{
    public const string RecordTable = "cdc.replica_tables";

    private const string Select = $"""
        select name, case when source = $2 then source_oid else 0 end, storage, columns, numbers, types, key, had_rows
        from {RecordTable} where id = $1
        """;

    public static async Task<TableRecords> OpenAsync(Database target, string id, long source)
    {
        const string Columns = "id text, name text, source bigint not null, source_oid oid not null, storage oid not null, "
            + "columns text[] not null, numbers int[] not null, types text[] not null, key text[] not null, had_rows boolean not null, "
            + "primary key (id, name)";
        await SinkDatabase.CreateTableAsync(target.Connection, RecordTable, Columns, target.Token);
        return new TableRecords(target, id, source);
    }

    /// <summary>Returns the names of the tables whose rows all come from one copy. Any other may have rows of the user's.</summary>
    public static async Task<HashSet<string>> ListExclusiveAsync(Database target)
    {
        if (!await target.ValueAsync<bool>($"select to_regclass('{RecordTable}') is not null"))
            return [];
        var names = await target.QueryAsync(
            $"select name from {RecordTable} group by name having count(*) = 1 and not bool_or(had_rows)", row => row.GetString(0));
        return [.. names];
    }

    public Task<List<TableRecord>> ListAsync() => target.QueryAsync(Select, Read, id, source);

    public async Task<TableRecord?> FindAsync(string name) =>
        (await target.QueryAsync($"{Select} and name = $3", Read, id, source, name)).FirstOrDefault();

    /// <summary>Finds the record of a source table under any name.</summary>
    public async Task<TableRecord?> FindAsync(uint sourceOid) =>
        (await target.QueryAsync($"{Select} and source = $2 and source_oid = $3", Read, id, source, sourceOid)).FirstOrDefault();

    /// <summary>Stores a record. If the source table had another name before, the record of that name no longer belongs to it.</summary>
    public Task SaveAsync(TableRecord record) => target.ExecuteAsync(
        $"""
        with former as (update {RecordTable} set source_oid = 0 where id = $1 and name <> $2 and source_oid = $4)
        insert into {RecordTable} values ($1, $2, $3, $4, $5, $6, $7, $8, $9, $10)
        on conflict (id, name) do update
        set source = $3, source_oid = $4, storage = $5, columns = $6, numbers = $7, types = $8, key = $9, had_rows = $10
        """,
        id,
        record.Name,
        source,
        record.SourceOid,
        record.Storage,
        record.Columns.Select(column => column.Name).ToArray(),
        record.Columns.Select(column => column.Number).ToArray(),
        record.Columns.Select(column => column.Type).ToArray(),
        record.Key,
        record.HadRows);

    public Task DeleteAsync(string name) => target.ExecuteAsync($"delete from {RecordTable} where id = $1 and name = $2", id, name);

    /// <summary>
    /// Returns the names of the tables that someone else has truncated, rewritten, replaced or dropped, or taken a column from, and
    /// takes them as they are.
    /// </summary>
    public async Task<HashSet<string>> AcceptReplacedAsync()
    {
        var present = await target.QueryAsync(
            $"""
            select r.name, {TableState.StorageSql},
                   array(select attname::text from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped)
            from {RecordTable} r join pg_class c on c.oid = to_regclass(r.name) where r.id = $1
            """,
            row => (Name: row.GetString(0), Storage: row.GetFieldValue<uint>(1), Columns: row.GetFieldValue<string[]>(2)),
            id);
        var byName = present.ToDictionary(table => table.Name);
        var replaced = new HashSet<string>();
        foreach (var record in await ListAsync())
        {
            var exists = byName.TryGetValue(record.Name, out var table);
            var columns = record.Columns.FindAll(column => exists && table.Columns.Contains(column.Name));
            if (exists && table.Storage == record.Storage && columns.Count == record.Columns.Count)
                continue;
            replaced.Add(record.Name);
            await (exists ? SaveAsync(record with { Storage = table.Storage, Columns = columns }) : DeleteAsync(record.Name));
        }

        return replaced;
    }

    private static TableRecord Read(NpgsqlDataReader row)
    {
        var numbers = row.GetFieldValue<int[]>(4);
        var types = row.GetFieldValue<string[]>(5);
        var columns = row.GetFieldValue<string[]>(3).Select((name, index) => new MirroredColumn(name, numbers[index], types[index]));
        return new TableRecord(
            Name: row.GetString(0),
            SourceOid: row.GetFieldValue<uint>(1),
            Storage: row.GetFieldValue<uint>(2),
            Columns: [.. columns],
            Key: row.GetFieldValue<string[]>(6),
            HadRows: row.GetBoolean(7));
    }
}
