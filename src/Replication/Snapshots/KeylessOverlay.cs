using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Brings the copied rows of a table without a key up to date with the streamed changes that their snapshot does not
/// show. Equal rows cannot be told apart, so they are identified by all their values, and counted.
/// </summary>
internal sealed class KeylessOverlay
{
    // How many of the snapshot's rows with these values have been deleted or updated since.
    private readonly Dictionary<string, int> _removed = [];

    // The rows that have been written since the snapshot, and are still there.
    private readonly Dictionary<string, List<Row>> _added = [];

    public KeylessOverlay(IEnumerable<Change> changes)
    {
        foreach (var change in changes)
        {
            if (change.Before is { } before)
            {
                var gone = RowKey.Of(before);
                if (_added.GetValueOrDefault(gone) is { Count: > 0 } equal)
                    equal.RemoveAt(equal.Count - 1);
                else
                    _removed[gone] = _removed.GetValueOrDefault(gone) + 1;
            }

            if (change.After is { } after)
            {
                var written = RowKey.Of(after);
                if (_added.TryGetValue(written, out var equal))
                    equal.Add(after);
                else
                    _added[written] = [after];
            }
        }
    }

    /// <summary>Returns the rows that were written after the snapshot, in a buffer that the caller must release.</summary>
    public ChangeBuffer Added(Table table)
    {
        var result = new ChangeBuffer();
        foreach (var row in _added.Values.SelectMany(rows => rows))
            result.AddRead(table, row);
        return result;
    }

    /// <summary>Returns those of the copied rows that are still in the table, in a buffer that the caller must release.</summary>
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
