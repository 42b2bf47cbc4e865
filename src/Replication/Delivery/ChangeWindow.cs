using CdcService.Replication.Catalog;
using CdcService.Replication.Events;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Collects the streamed changes that a snapshot does not see, from when it was taken until its rows enter the stream.
/// The copied rows are brought up to date with them, so that none overwrites a newer change or revives a deleted row.
/// </summary>
internal sealed class ChangeWindow(Visibility snapshot, IEnumerable<Table> tables) : IDisposable
{
    private const long LargestWeight = 16 * 1024 * 1024;

    private readonly Dictionary<uint, Table> _tables = tables.DistinctBy(table => table.Oid).ToDictionary(table => table.Oid);
    private readonly HashSet<uint> _spoiled = [];
    private readonly ChangeBuffer _changes = new();
    private bool _keepsChanges = true;

    /// <summary>Whether the table's rows in the snapshot can no longer be brought up to date.</summary>
    public bool IsSpoiled(Table table) => _spoiled.Contains(table.Oid);

    /// <summary>Stops collecting changes. From here on, only a truncate spoils a table.</summary>
    public void StopKeeping() => _keepsChanges = false;

    public void Observe(ChangeBuffer buffer)
    {
        for (var i = 0; i < buffer.Count; i++)
        {
            ref readonly var record = ref buffer[i];
            if (record.Table is not { } table || !_tables.TryGetValue(table.Oid, out var copied))
                continue;
            var isInSnapshot = snapshot.Sees(record.Transaction);
            if (isInSnapshot == true)
                continue;

            if (record.Operation == Operation.Truncate)
            {
                _spoiled.Add(table.Oid);
                continue;
            }

            if (!_keepsChanges)
                continue;

            // On a standby, it cannot always be told whether the snapshot sees a transaction.
            if (isInSnapshot is null || _changes.Weight > LargestWeight || !HaveSameShape(table, copied))
                _spoiled.Add(table.Oid);
            else
                _changes.AddCopy(buffer, i);
        }
    }

    public IEnumerable<Change> ChangesOf(Table table) =>
        Enumerable.Range(0, _changes.Count)
            .Select(index => new Change(_changes, index))
            .Where(change => change.Table!.Oid == table.Oid);

    public void Dispose() => _changes.Release();

    private static bool HaveSameShape(Table streamed, Table copied)
    {
        return ColumnsOf(streamed).SequenceEqual(ColumnsOf(copied)) && KeyOf(streamed).SequenceEqual(KeyOf(copied));

        static IEnumerable<(string Name, uint TypeOid)> ColumnsOf(Table table) =>
            table.AllColumns.Select(column => (column.Name, column.TypeOid));

        static IEnumerable<int> KeyOf(Table table) => table.Key.Select(column => column.Index);
    }
}
