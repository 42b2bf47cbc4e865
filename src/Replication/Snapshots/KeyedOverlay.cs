using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>Applies a window's changes to copied rows, by key. A row that was updated is still sent, since the update may have lacked a value, or a rule may have skipped it.</summary>
internal sealed class KeyedOverlay
{
    // What became of the row that had each key in the snapshot.
    private readonly Dictionary<string, List<Change>> _histories = [];
    private readonly HashSet<string> _touched = [];

    public KeyedOverlay(IEnumerable<Change> changes)
    {
        var byCurrentKey = new Dictionary<string, List<Change>>();
        foreach (var change in changes)
        {
            var (from, to) = (RowKey.Of((change.OldKey ?? change.Key)!.Value), RowKey.Of(change.Key!.Value));
            _touched.UnionWith([from, to]);
            if (!byCurrentKey.Remove(from, out var history))
                _histories.TryAdd(from, history = []);
            history.Add(change);
            if (change.Operation != Operation.Delete)
                byCurrentKey[to] = history;
        }
    }

    /// <summary>Returns a buffer that the caller must release.</summary>
    public ChangeBuffer Apply(ChangeBuffer rows)
    {
        if (_histories.Count == 0)
        {
            rows.Retain();
            return rows;
        }

        var result = new ChangeBuffer(rows.Used);
        for (var i = 0; i < rows.Count; i++)
        {
            var read = new Change(rows, i);
            if (!_histories.TryGetValue(RowKey.Of(read.Key!.Value), out var history))
                result.AddCopy(rows, i);
            else if (history[^1].Operation != Operation.Delete)
                result.AddRead(read.Table!, read.After!.Value.Select((copied, column) => Latest(history, column) ?? copied));
        }

        return result;
    }

    /// <summary>Deletes for the keys that the snapshot lacks and the stream has said nothing of since, in a buffer that the caller must release.</summary>
    public ChangeBuffer DeletesFor(Table table, IEnumerable<string> keys, IEnumerable<ChangeBuffer> found)
    {
        var present = found.SelectMany(rows => Enumerable.Range(0, rows.Count).Select(index => RowKey.Of(new Change(rows, index).Key!.Value)));
        var deletes = new ChangeBuffer();
        foreach (var key in keys.Except(present).Except(_touched))
            RowKey.AddDelete(deletes, table, key);
        return deletes;
    }

    private static Value? Latest(List<Change> history, int column) =>
        history.Select(change => (Value?)change.After!.Value[column]).LastOrDefault(value => value!.Value.Kind != ValueKind.Unchanged);
}
