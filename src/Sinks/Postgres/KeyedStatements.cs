using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>The statements that write many rows of a table with a key at once. In each, <c>t</c> is the table.</summary>
internal sealed class KeyedStatements(Database target, Mirror mirror, ReplicaLog log, bool isCareful)
{
    private TargetTable Table => mirror.Target;

    public Task DeleteAsync(List<Row> keys)
    {
        var arrays = new RowArrays();
        var values = AddKeys(arrays, keys);
        return target.ExecuteAsync($"delete from {Table.Rows} t using {arrays.From} where {HasKey("t", values)}", arrays.Arguments);
    }

    /// <summary>Gives rows their new keys and values. Returns how many it found.</summary>
    public async Task<int> MoveAsync(List<PendingRow> rows, List<Row> oldKeys)
    {
        // A row that has the new key already is stale, since the source has just given that key to another.
        var keys = new RowArrays();
        var from = AddKeys(keys, oldKeys);
        var to = Array.ConvertAll(mirror.Key, column => keys.Add(mirror.Columns[column], rows, row => row[column]));
        var displaced = await target.ExecuteAsync(
            $"""
            delete from {Table.Rows} t using {keys.From}
            where {HasKey("t", to)} and not ({HasKey("t", from)}) and exists (select from {Table.Rows} o where {HasKey("o", from)})
            """,
            keys.Arguments);
        if (displaced > 0 && mirror.Source.ReplicaIdentity == ReplicaIdentity.Full)
        {
            log.Warn(
                $"deletes a row of {mirror.Source} in the target, since another row takes its key. If the source's primary key is "
                + "deferrable, rows are now missing. Run: cdc verify --repair");
        }

        return await UpdateAsync(rows, oldKeys);
    }

    /// <summary>Returns how many of the rows it found.</summary>
    public Task<int> UpdateAsync(List<PendingRow> rows) => UpdateAsync(rows, oldKeys: null);

    /// <summary>Returns how many of the rows were missing.</summary>
    public Task<int> InsertMissingAsync(List<PendingRow> rows)
    {
        var arrays = new RowArrays();
        var values = AddValues(arrays, rows);
        var key = Array.ConvertAll(mirror.Key, column => values[column]);
        return target.ExecuteAsync(
            $"""
            insert into {Table.Name} {mirror.ColumnList} overriding system value
            select {string.Join(", ", mirror.Written.Select(column => values[column]))} from {arrays.From}
            where not exists (select from {Table.Rows} t where {HasKey("t", key)})
            """,
            arrays.Arguments);
    }

    private async Task<int> UpdateAsync(List<PendingRow> rows, List<Row>? oldKeys)
    {
        var arrays = new RowArrays();
        var values = AddValues(arrays, rows);
        var key = oldKeys is null ? Array.ConvertAll(mirror.Key, column => values[column]) : AddKeys(arrays, oldKeys);
        var assigned = mirror.Written.Select(column => new Assignment(mirror.Columns[column], values[column])).ToList();
        var match = HasKey("t", key);
        if (isCareful && !Table.State.IsWatched && Table.UniqueIndexes > (mirror.IsKeyUnique ? 1 : 0))
            return await ReplaceAsync(arrays, assigned, match);

        // No UPDATE can set a column that is GENERATED ALWAYS AS IDENTITY. If one must change, that is lifted for the statement.
        var identities = assigned.FindAll(each => each.Column.IsAlwaysIdentity);
        var inDoubt = identities.FindAll(each => !key.Contains(each.Value));
        if (inDoubt.Count == 0 || !await DiffersAsync(arrays, inDoubt, match))
            return await SetAsync(arrays, [.. assigned.Except(identities)], match);
        await SetGeneratedAsync(identities, "by default");
        var count = await SetAsync(arrays, assigned, match);
        await SetGeneratedAsync(identities, "always");
        return count;
    }

    private async Task<int> SetAsync(RowArrays arrays, List<Assignment> assigned, string match)
    {
        if (assigned.Count == 0)
            return await target.ValueAsync<int>($"select count(*)::int from {Table.Rows} t, {arrays.From} where {match}", arrays.Arguments);
        var settings = string.Join(", ", assigned.Select(each => $"{each.Column.Quoted} = {each.Value}"));
        return await target.ExecuteAsync($"update {Table.Rows} t set {settings} from {arrays.From} where {match}", arrays.Arguments);
    }

    /// <summary>
    /// Updates rows by deleting all of them and inserting them again, with the values of the target's own columns. An UPDATE checks
    /// a unique index row by row, so it cannot swap two values. The count makes all deletes come before the first insert.
    /// </summary>
    private Task<int> ReplaceAsync(RowArrays arrays, List<Assignment> assigned, string match)
    {
        var own = Table.Columns.Except(mirror.Columns).Where(column => !column.IsGenerated);
        List<Assignment> all = [.. assigned, .. own.Select(column => new Assignment(column, $"t.{column.Quoted}"))];
        var returned = all.Select((each, index) => $"{each.Value} as v{index}");
        return target.ExecuteAsync(
            $"""
            with gone as (delete from {Table.Rows} t using {arrays.From} where {match} returning {string.Join(", ", returned)})
            insert into {Table.Name} ({Sql.Names(all.Select(each => each.Column.Name))}) overriding system value
            select * from gone where (select count(*) from gone) > 0
            """,
            arrays.Arguments);
    }

    private Task<bool> DiffersAsync(RowArrays arrays, List<Assignment> assigned, string match)
    {
        var differences = string.Join(" or ", assigned.Select(each => $"t.{each.Column.Quoted} is distinct from {each.Value}"));
        return target.ValueAsync<bool>(
            $"select exists (select from {Table.Rows} t, {arrays.From} where {match} and ({differences}))", arrays.Arguments);
    }

    private Task SetGeneratedAsync(List<Assignment> identities, string when)
    {
        var actions = identities.Select(each => $"alter {each.Column.Quoted} set generated {when}");
        return target.AlterAsync($"alter table {Table.Name} {string.Join(", ", actions)}");
    }

    /// <summary>Returns an expression for each of the source's columns. An unchanged value is the one that the target has.</summary>
    private string[] AddValues(RowArrays arrays, List<PendingRow> rows)
    {
        var incomplete = rows.FindAll(row => row.HasUnchanged);
        return [.. mirror.Columns.Select(ValueOf)];

        string ValueOf(TargetColumn column, int index)
        {
            var value = arrays.Add(column, rows, row => row[index]);
            if (!incomplete.Exists(IsUnchanged))
                return value;
            var isUnchanged = arrays.Add(rows.Select(IsUnchanged).ToArray());
            return $"case when {isUnchanged} then {column.In("t")} else {value} end";

            bool IsUnchanged(PendingRow row) => row[index].Kind == ValueKind.Unchanged;
        }
    }

    private string[] AddKeys(RowArrays arrays, List<Row> keys) =>
        [.. mirror.Key.Select((column, index) => arrays.Add(mirror.Columns[column], keys, key => key[index]))];

    private string HasKey(string alias, string[] values) =>
        string.Join(" and ", mirror.Key.Select((column, index) => mirror.Columns[column].IsEqual(alias, values[index])));

    private sealed record Assignment(TargetColumn Column, string Value);
}
