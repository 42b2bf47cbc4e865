using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// Applies changes inside an open transaction, with few statements. It gathers each table's changes and writes their net effect.
/// Where triggers or foreign keys would notice that, it keeps the source's order, and joins only neighbours of one kind.
/// </summary>
internal sealed class ChangeApplier(Database target, TableKeeper tables, ForeignKeys foreignKeys, ReplicaLog log)
{
    private readonly OrderedDictionary<Mirror, IPendingRows> _pending = [];

    /// <param name="changes">The changes, in order.</param>
    /// <param name="isCareful">Whether the quick statements have failed, so that none may assume that a key is new.</param>
    public async Task ApplyAsync(ArraySegment<Change> changes, bool isCareful)
    {
        _pending.Clear();
        (Mirror?, Operation) previous = default;
        for (var i = 0; i < changes.Count; i++)
        {
            var change = changes[i];
            if (!IsOfRows(change))
                continue;
            if (change.Operation == Operation.Truncate)
            {
                var truncates = changes[i..].TakeWhile(next => IsOfRows(next) && next.Operation == Operation.Truncate).ToList();
                await ClearAsync(truncates.ConvertAll(truncate => truncate.Table!));
                i += truncates.Count - 1;
                continue;
            }

            var mirror = await MirrorOfAsync(change.Table!);
            var keepsOrder = mirror.KeepsOrderOf(change, isCareful);
            if (keepsOrder && previous != (mirror, change.Operation))
                await FlushAsync();
            previous = keepsOrder ? (mirror, change.Operation) : default;
            while (!PendingOf(mirror, isCareful).TryAdd(change))
                await FlushAsync();
        }

        await FlushAsync();
    }

    /// <summary>A table without an OID is one that the source no longer has. Its rows stay.</summary>
    private static bool IsOfRows(Change change) => change is { Operation: not (Operation.Message or Operation.Ddl), Table.Oid: not 0 };

    private async ValueTask<Mirror> MirrorOfAsync(Table table)
    {
        if (await tables.FindAsync(table) is { } mirror)
            return mirror;

        // The rows that wait have the table's former shape.
        await FlushAsync();
        return await tables.FollowAsync(table);
    }

    private IPendingRows PendingOf(Mirror mirror, bool isCareful)
    {
        if (_pending.TryGetValue(mirror, out var rows))
            return rows;
        rows = mirror.Key.Length > 0 ? new KeyedRows(target, mirror, log, isCareful) : new KeylessRows(target, mirror);
        _pending.Add(mirror, rows);
        return rows;
    }

    private async Task FlushAsync()
    {
        foreach (var rows in _pending.Values)
            await rows.WriteAsync();
        _pending.Clear();
    }

    /// <summary>
    /// Empties tables with DELETE. After a TRUNCATE, a reader with an older snapshot would find them empty beside other tables
    /// that are as they were. One statement empties them all, so foreign keys between them hold.
    /// </summary>
    private async Task ClearAsync(List<Table> truncated)
    {
        await FlushAsync();
        var mirrors = new List<Mirror>();
        foreach (var table in truncated)
            mirrors.Add(await MirrorOfAsync(table));
        var filled = new List<TargetTable>();
        foreach (var table in mirrors.Select(mirror => mirror.Target).DistinctBy(table => table.Oid))
        {
            if (await table.HasRowsAsync(target))
                filled.Add(table);
        }

        if (filled.Count > 0)
        {
            await foreignKeys.SuspendActionsAsync(filled);
            var deletes = filled.Select((table, index) => $"cleared{index} as (delete from {table.Rows})");
            await target.ExecuteAsync($"with {string.Join(", ", deletes)} select");
        }

        foreach (var mirror in mirrors)
        {
            mirror.IsFresh = true;

            // The rows that kept a new key from being unique are gone now.
            if (mirror is { Key.Length: > 0, IsKeyUnique: false })
                await tables.FollowAsync(mirror.Source);
        }
    }
}
