using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// The net effect of changes on a table without a key. Its rows are known by all their values, and equal ones are counted. An
/// update is a delete and an insert.
/// </summary>
internal sealed class KeylessRows(Database target, Mirror mirror) : IPendingRows
{
    private readonly List<Row?> _inserted = [];
    private readonly Dictionary<string, (Row Row, int Count)> _deleted = [];

    // Where each inserted row stands, by its identity. It is filled only when a delete comes, since most such tables get none.
    private readonly Dictionary<string, Stack<int>> _places = [];
    private int _placed;

    // The new rows of updates, by the identity of the old ones. It is filled only where a cascade may have made them already.
    private readonly Dictionary<string, List<Row>> _successors = [];

    // The columns by which the deleted rows are known: all, unless the source left some out of the old row.
    private int[] _known = [];

    public bool TryAdd(Change change)
    {
        if (change.HasUnchanged || (change.Operation is Operation.Update or Operation.Delete && change.Before is null))
        {
            var message = $"{change.Table} has no key, and a change of it lacks values. Give the table a key or REPLICA IDENTITY FULL.";
            throw new SinkException(message) { Position = change.Position };
        }

        if (change.Before is { } before && !TryDelete(before, change.After))
            return false;
        if (change.After is { } after)
            _inserted.Add(after);
        return true;
    }

    public async Task WriteAsync()
    {
        if (_deleted.Count > 0)
        {
            var found = await DeleteAsync([.. _deleted.Values]);
            if (_successors.Count > 0)
                await DeleteCascadedAsync(found);
        }

        var rows = _inserted.OfType<Row>().Select(row => new PendingRow(row, hasUnchanged: false));
        await RowCopier.CopyAsync(target, mirror, [.. rows]);
    }

    private bool TryDelete(Row row, Row? successor)
    {
        var known = Array.FindAll(mirror.Written, column => row[column].Kind is ValueKind.Present or ValueKind.Null);
        var isPartial = known.Length < mirror.Written.Length;
        if ((_deleted.Count > 0 && !known.AsSpan().SequenceEqual(_known)) || (isPartial && _inserted.Count > 0))
            return false;
        _known = known;

        for (; _placed < _inserted.Count; _placed++)
        {
            var inserted = PendingRow.IdentityOf(_inserted[_placed]!.Value);
            _places.TryAdd(inserted, []);
            _places[inserted].Push(_placed);
        }

        var identity = PendingRow.IdentityOf(row);
        if (_places.TryGetValue(identity, out var places) && places.TryPop(out var place))
        {
            _inserted[place] = null;
            return true;
        }

        _deleted[identity] = (row, _deleted.GetValueOrDefault(identity).Count + 1);
        if (successor is { } next && mirror.Target.State.IsWatched)
        {
            _successors.TryAdd(identity, []);
            _successors[identity].Add(next);
        }

        return true;
    }

    /// <summary>
    /// If an update's old row was not found, a foreign key's action has probably made the new row already. That one is deleted
    /// instead, so that the insert does not double it.
    /// </summary>
    private async Task DeleteCascadedAsync(List<int> found)
    {
        var counts = found.CountBy(number => number).ToDictionary();
        var cascaded = new List<Row>();
        foreach (var (number, (identity, old)) in _deleted.Index())
        {
            var missing = old.Count - counts.GetValueOrDefault(number);
            if (_successors.TryGetValue(identity, out var successors))
                cascaded.AddRange(successors.Take(missing));
        }

        if (cascaded.Count > 0)
            await DeleteAsync([.. cascaded.GroupBy(row => PendingRow.IdentityOf(row)).Select(same => (same.First(), same.Count()))]);
    }

    /// <summary>
    /// Rows are compared as text, because some types have no equality, and others call 1.0 and 1.00 equal. An indexed column is
    /// compared by value as well, which saves reading the whole table.
    /// </summary>
    /// <returns>For each row that was deleted, its place in the list.</returns>
    private Task<List<int>> DeleteAsync(List<(Row Row, int Count)> rows)
    {
        var arrays = new RowArrays();
        var number = arrays.Add(Enumerable.Range(0, rows.Count).ToArray());
        var count = arrays.Add(rows.Select(row => row.Count).ToArray());
        var stored = new List<string>();
        var sent = new List<string>();
        var conditions = new List<string>();
        foreach (var index in _known)
        {
            var column = mirror.Columns[index];
            var value = arrays.Add(column, rows, row => row.Row[index]);
            stored.Add($"o.{column.Quoted}");
            sent.Add($"{value}::{column.Type}");
            if (mirror.Target.HasIndexOn(column.Name) && rows.TrueForAll(row => row.Row[index].Kind == ValueKind.Present))
                conditions.Add(column.IsEqual("o", value));
        }

        conditions.Add($"row({string.Join(", ", stored)})::text = row({string.Join(", ", sent)})::text");
        return target.QueryAsync(
            $"""
            delete from {mirror.Target.Rows} t
            using (select o.tableoid as leaf, o.ctid as place, {number} as number,
                          row_number() over (partition by {number}) <= {count} as goes
                   from {mirror.Target.Rows} o, {arrays.From} where {string.Join(" and ", conditions)}) found
            where found.goes and t.ctid = found.place and t.tableoid = found.leaf
            returning found.number
            """,
            row => row.GetInt32(0),
            arrays.Arguments);
    }
}
