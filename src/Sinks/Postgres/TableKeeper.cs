using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Makes the target's tables fit the shapes in which changes come, in the transaction that applies those changes.</summary>
internal sealed class TableKeeper(Database target, TableRecords records, TargetTypes types, ReplicaSettings settings)
{
    private readonly Dictionary<(string Schema, string Name), Mirror> _mirrors = [];

    // The descriptions that this transaction has checked against the target.
    private readonly Dictionary<Table, Mirror> _checked = [];
    private readonly HashSet<Table> _touched = [];
    private bool _hasFollowed;

    /// <summary>The tables that this transaction has had changes of.</summary>
    public List<Table> Touched => [.. _touched];

    public void Begin()
    {
        _checked.Clear();
        _touched.Clear();
        _hasFollowed = false;
    }

    /// <summary>Forgets what a rollback may have undone, and the guesses that may have led to it.</summary>
    public void RolledBack()
    {
        foreach (var mirror in _checked.Values)
            mirror.IsFresh = false;
        if (!_hasFollowed)
            return;
        _mirrors.Clear();
        _checked.Clear();
    }

    /// <summary>Returns null if the table must be followed first.</summary>
    public ValueTask<Mirror?> FindAsync(Table table) => _checked.TryGetValue(table, out var mirror) ? new(mirror) : new(CheckAsync(table));

    /// <summary>Creates, renames or alters the target's table, so that it takes changes in this shape.</summary>
    public Task<Mirror> FollowAsync(Table table) => ExplainingAsync(table, async () =>
    {
        _hasFollowed = true;
        var name = Sql.Name(table);
        var record = await records.FindAsync(name);
        var found = await TargetTable.ReadAsync(target, name);
        if (record is not null)
            RequireUntouched(record, found);
        if (record is { SourceOid: not 0 } && record.SourceOid != table.Oid && await found!.HasRowsAsync(target))
        {
            await SetAsideAsync(table, record);
            record = null;
            found = null;
        }

        if (found is null && await TryRenameAsync(table) is { } renamed)
        {
            record = renamed;
            found = await TargetTable.ReadAsync(target, name);
        }

        var isAdopted = record is null && found is not null;
        found ??= await CreateAsync(table);
        var hasRows = await found.HasRowsAsync(target);
        if (isAdopted && hasRows)
            RequireKeyOrNoCopy(table);

        var columns = new ColumnFollower(target, types, settings.Log, table, found, record);
        found = await columns.FollowAsync();
        found = await KeyFollower.FollowAsync(target, table, found, columns.FormerKey, settings.Log);
        string[] key = [.. table.KeyColumns.Select(column => column.Name)];
        var hadRows = record?.HadRows ?? hasRows;
        await records.SaveAsync(new TableRecord(name, table.Oid, found.State.Storage, columns.Mirrored, key, hadRows));

        // Another shape of this table may have been checked, or this table under another name.
        _checked.Clear();
        var mirror = new Mirror(table, found) { IsFresh = !hasRows };
        _mirrors[(table.Schema, table.Name)] = mirror;
        _checked[table] = mirror;
        return mirror;
    });

    /// <summary>Picks the tables for which <see cref="PrepareAsync"/> has work.</summary>
    public async Task<List<Table>> UnpreparedAsync(IReadOnlyList<Table> tables)
    {
        var all = await records.ListAsync();
        var byName = all.ToDictionary(record => record.Name);
        var known = all.Select(record => record.SourceOid).ToHashSet();
        return [.. tables.Where(IsUnprepared)];

        // A table that was renamed or replaced is left to its first change, since changes under the old name may still come.
        bool IsUnprepared(Table table) => byName.TryGetValue(Sql.Name(table), out var record)
            ? record.SourceOid == table.Oid && NewColumns(table, record).Any()
            : !known.Contains(table.Oid);
    }

    /// <summary>
    /// Creates a table, or adds its new columns, ahead of any change. The shape may be newer than the changes that come next, so
    /// nothing is renamed or converted for it.
    /// </summary>
    public Task PrepareAsync(Table table) => ExplainingAsync(table, async () =>
    {
        if (await records.FindAsync(Sql.Name(table)) is not { } record)
            return await FollowAsync(table);
        _hasFollowed = true;
        var found = await TargetTable.ReadAsync(target, record.Name);
        RequireUntouched(record, found);
        var added = NewColumns(table, record).ToList();
        await new ColumnFollower(target, types, settings.Log, table, found!, record).AddAsync(added);
        var altered = await found!.RereadAsync(target);
        await records.SaveAsync(record with
        {
            Storage = altered.State.Storage,
            Columns = [.. record.Columns, .. added.Select(MirroredColumn.Of)],
        });
        _mirrors.Remove((table.Schema, table.Name));
        return null;
    });

    private static IEnumerable<Column> NewColumns(Table table, TableRecord record) => table.Columns.Where(column =>
        column.Number > 0 && !record.Columns.Exists(known => known.Name == column.Name || known.Number == column.Number));

    private static void RequireUntouched(TableRecord record, TargetTable? found)
    {
        if (found?.State.Storage != record.Storage || !record.Columns.TrueForAll(column => found.Find(column.Name) is not null))
            throw new IOException($"{record.Name} in the target was emptied, rewritten or altered by someone else, so it is checked again");
    }

    private static async Task<T> ExplainingAsync<T>(Table table, Func<Task<T>> alter)
    {
        try
        {
            return await alter();
        }
        catch (PostgresException e) when (TargetErrors.IsOfSetup(e))
        {
            throw TargetErrors.OfSetup(e, $"give {table} the source's columns, types and key");
        }
    }

    private async Task<Mirror?> CheckAsync(Table table)
    {
        _touched.Add(table);
        if (!_mirrors.TryGetValue((table.Schema, table.Name), out var mirror) || !mirror.Fits(table))
            return null;
        if (!_checked.ContainsKey(mirror.Source) && await TableState.ReadAsync(target, mirror.Target.Name) != mirror.Target.State)
            return null;
        _checked[mirror.Source] = mirror;
        _checked[table] = mirror;
        return mirror;
    }

    /// <summary>A copy of a table without a key would empty the target's table first, or else add every row a second time.</summary>
    private void RequireKeyOrNoCopy(Table table)
    {
        if (table.KeyColumns.Count == 0 && settings.Source.Snapshot != SnapshotMode.Never)
            throw new SinkException(TargetCheckup.KeylessWithRows(table));
    }

    /// <summary>
    /// Keeps the rows of an earlier table whose name another has taken. Its record goes with it, since the source may only have
    /// renamed it.
    /// </summary>
    private async Task SetAsideAsync(Table table, TableRecord record)
    {
        const string IsTaken = "select to_regclass($1) is not null or to_regtype($1) is not null";
        var number = 1;
        while (await target.ValueAsync<bool>(IsTaken, Sql.Name(table.Schema, Sql.OldName(table.Name, "table", number))))
            number++;
        var aside = Sql.OldName(table.Name, "table", number);
        await target.AlterAsync($"alter table {record.Name} rename to {Sql.Name(aside)}");
        await records.DeleteAsync(record.Name);
        await records.SaveAsync(record with { Name = Sql.Name(table.Schema, aside) });
        settings.Log.Warn(
            $"keeps the former {table} as \"{aside}\" in the target, since the source has another table of that name now. "
            + "Your indexes, grants, views and foreign keys stay with the former one. You can drop it.");
    }

    /// <summary>Renames the target's table if the source's had another name before, and returns its record.</summary>
    private async Task<TableRecord?> TryRenameAsync(Table table)
    {
        if (await records.FindAsync(table.Oid) is not { } record)
            return null;
        var found = await TargetTable.ReadAsync(target, record.Name);
        RequireUntouched(record, found);

        // The table goes by way of a name that is free in both schemas.
        var schema = await target.ValueAsync<string>("select relnamespace::regnamespace::text from pg_class where oid = $1", found!.Oid);
        var passing = $"cdc_moving_{found.Oid}";
        await target.EnsureSchemaAsync(table.Schema);
        await target.AlterAsync(
            $"alter table {record.Name} rename to {passing}; "
            + $"alter table {schema}.{passing} set schema {Sql.Name(table.Schema)}; "
            + $"alter table {Sql.Name(table.Schema, passing)} rename to {Sql.Name(table.Name)}");
        await records.DeleteAsync(record.Name);
        settings.Log.Tell($"renames {record.Name} to {Sql.Name(table)} in the target.");
        return record;
    }

    private async Task<TargetTable> CreateAsync(Table table)
    {
        await target.EnsureSchemaAsync(table.Schema);
        var typeNames = await types.EnsureAsync(table.Columns);
        var definitions = table.Columns.Select((column, index) => $"{Sql.Name(column.Name)} {typeNames[index]}");
        await target.ExecuteAsync($"create table {Sql.Name(table)} ({string.Join(", ", definitions)})");
        settings.Log.Tell($"creates {table} in the target.");
        return (await TargetTable.ReadAsync(target, Sql.Name(table)))!;
    }
}
