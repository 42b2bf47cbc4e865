using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>Applies a window's changes to the copied rows of a table without a key, where equal rows can only be counted.</summary>
internal sealed class KeylessOverlay
{
    private readonly Dictionary<string, int> _removed = [];
    private readonly Dictionary<string, List<Row>> _added = [];

    public KeylessOverlay(IEnumerable<Change> changes)
    {
        foreach (var change in changes)
        {
            if (change.Before is { } before && RowKey.Of(before) is var gone)
            {
                if (_added.GetValueOrDefault(gone) is { Count: > 0 } equal)
                    equal.RemoveAt(equal.Count - 1);
                else
                    _removed[gone] = _removed.GetValueOrDefault(gone) + 1;
            }

            if (change.After is { } after && !_added.TryAdd(RowKey.Of(after), [after]))
                _added[RowKey.Of(after)].Add(after);
        }
    }

    /// <summary>The rows that came after the snapshot, in a buffer that the caller must release.</summary>
    public ChangeBuffer Added(Table table)
    {
        var result = new ChangeBuffer();
        foreach (var row in _added.Values.SelectMany(rows => rows))
            result.AddRead(table, row);
        return result;
    }

    /// <summary>The rows that are still there, in a buffer that the caller must release.</summary>
    public ChangeBuffer Apply(ChangeBuffer rows)
    {
        if (_removed.Count == 0)
        {
            rows.Retain();
            return rows;
        }

        var result = new ChangeBuffer(rows.Used);
        for (var i = 0; i < rows.Count; i++)
        {
            var row = RowKey.Of(new Change(rows, i).After!.Value);
            lock (_removed)
            {
                if (_removed.GetValueOrDefault(row) > 0)
                    _removed[row]--;
                else
                    result.AddCopy(rows, i);
            }
        }

        return result;
    }
}
