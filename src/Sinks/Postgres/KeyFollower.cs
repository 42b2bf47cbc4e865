using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Postgres;

/// <summary>Gives the target's table the source's key, or at least an index by which its rows are found.</summary>
internal static class KeyFollower
{
    public static async Task<TargetTable> FollowAsync(Database target, Table source, TargetTable table, string[] formerKey, ReplicaLog log)
    {
        var key = source.KeyColumns
            .OrderBy(column => column.KeyOrdinal)
            .Select(column => column.Name)
            .ToList();

        // A primary key that the source has given up would refuse its rows. The source may also keep it beside an identity index.
        var declared = source.Columns.Where(column => column.KeyOrdinal > 0).Select(column => column.Name);
        var primary = table.Indexes.Find(index => index.IsPrimary);
        if (primary is not null && primary.IsOn(formerKey) && !primary.IsOn(key) && !primary.IsOn(declared))
        {
            var loosened = primary.Columns
                .Where(column => !table.Find(column)!.FillsItself)
                .Select(column => $"; alter table {table.Name} alter {Sql.Name(column)} drop not null");
            await target.AlterAsync($"alter table {table.Name} drop constraint {Sql.Name(primary.Name)}{string.Concat(loosened)}");
            log.Tell($"drops the primary key of {source} in the target, since the source's key has changed.");
            primary = null;
            table = await table.RereadAsync(target);
        }

        var interim = $"cdc_key_{table.Oid}";
        var hasInterim = table.Indexes.Exists(index => index.Name == interim);
        var dropInterim = hasInterim ? $"drop index {Sql.Name(source.Schema, interim)}; " : "";
        if (key.Count == 0 || table.Indexes.Exists(index => index.IsOn(key) && (index.IsPrimary || index.IsUnique)))
            return table;

        // Rows from before a change of key may lack it or share it, until the pipeline empties the table and sends it again.
        var addKey = $"{dropInterim}alter table {table.Name} add primary key ({Sql.Names(key)})";
        if (primary is null && await target.TryAlterAsync(addKey, IsExpected))
            return await table.RereadAsync(target);
        if (formerKey.Length == 0 && await table.HasDuplicatesAsync(target, key))
            log.Warn($"finds rows of {source} in the target that have the same key. Delete the duplicates there, and add a primary key.");
        if (table.Indexes.Exists(index => index.Columns.Take(key.Count).ToHashSet().SetEquals(key)))
            return table;
        if (!await target.TryAlterAsync($"{dropInterim}create index {interim} on {table.Name} ({Sql.Names(key)})", IsExpected))
            log.Warn($"cannot index the key of {source} in the target, so its writes are slow. Create an index on ({Sql.Names(key)}).");
        return await table.RereadAsync(target);
    }

    /// <summary>The rows may not allow the key, the role may not own the table, or the table may be partitioned by other columns.</summary>
    private static bool IsExpected(PostgresException error) => TargetErrors.IsOfRow(error) || TargetErrors.IsOfSetup(error);
}
