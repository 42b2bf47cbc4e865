using CdcService.Replication.Copying;
using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Brings copied rows up to date with the streamed changes that their snapshot does not show, matching them by key. A
/// row that was updated is still sent, since the update may have lacked a value, or a rule may have skipped it.
/// </summary>
internal sealed class KeyedOverlay
{
    // Each row's changes in order, under the key that the row had in the snapshot.
    private readonly Dictionary<string, List<Change>> _histories = [];

    // Every key, old or new, that any of the changes mentions.
    private readonly HashSet<string> _touched = [];

    public KeyedOverlay(IEnumerable<Change> changes)
    {
        // An update can change a row's key, so this finds a row's history by the key that the row has by now.
        var byCurrentKey = new Dictionary<string, List<Change>>();
        foreach (var change in changes)
        {
            var from = RowKey.Of((change.OldKey ?? change.Key)!.Value);
            var to = RowKey.Of(change.Key!.Value);
            _touched.Add(from);
            _touched.Add(to);
            if (!byCurrentKey.Remove(from, out var history))
            {
                history = [];
                _histories.TryAdd(from, history);
            }

            history.Add(change);
            if (change.Operation != Operation.Delete)
                byCurrentKey[to] = history;
        }
    }

    /// <summary>Returns the rows as they are now, without the deleted ones, in a buffer that the caller must release.</summary>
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
            {
                result.AddCopy(rows, i);
            }
            else if (history[^1].Operation != Operation.Delete)
            {
                var values = read.After!.Value.Select((copied, column) => Latest(history, column) ?? copied);
                result.AddRead(read.Table!, values);
            }
        }

        return result;
    }

    /// <summary>
    /// Returns a delete for each key that the snapshot lacks and that no streamed change has mentioned since, in a buffer
    /// that the caller must release.
    /// </summary>
    public ChangeBuffer DeletesFor(Table table, IEnumerable<string> keys, IEnumerable<ChangeBuffer> found)
    {
        var gone = keys
            .Except(found.SelectMany(KeysOf))
            .Except(_touched);
        var deletes = new ChangeBuffer();
        foreach (var key in gone)
            RowKey.AddDelete(deletes, table, key);
        return deletes;
    }

    private static IEnumerable<string> KeysOf(ChangeBuffer rows) =>
        Enumerable.Range(0, rows.Count).Select(index => RowKey.Of(new Change(rows, index).Key!.Value));

    /// <summary>The last value that the changes gave a column, or null if all of them left it unchanged.</summary>
    private static Value? Latest(List<Change> history, int column) =>
        history
            .Select(change => (Value?)change.After!.Value[column])
            .LastOrDefault(value => value!.Value.Kind != ValueKind.Unchanged);
}
