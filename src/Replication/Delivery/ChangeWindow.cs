using CdcService.Replication.Catalog;
using CdcService.Replication.Events;

namespace CdcService.Replication.Delivery;

/// <summary>
/// The streamed changes that a snapshot does not show, from when it was taken until its rows enter the stream. With
/// them the rows are brought up to that point, so that none overwrites a newer change or revives a deleted row.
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

    /// <summary>From here on only a truncate matters.</summary>
    public void StopKeeping() => _keepsChanges = false;

    public void Observe(ChangeBuffer buffer)
    {
        for (var i = 0; i < buffer.Count; i++)
        {
            ref readonly var record = ref buffer[i];
            if (record.Table is not { } table || !_tables.TryGetValue(table.Oid, out var copied) || snapshot.Sees(record.Transaction) is not (false or null))
                continue;
            if (record.Operation == Operation.Truncate)
                _spoiled.Add(table.Oid);
            else if (_keepsChanges && (snapshot.Sees(record.Transaction) is null || _changes.Weight > LargestWeight || !HaveSameShape(table, copied)))
                _spoiled.Add(table.Oid);
            else if (_keepsChanges)
                _changes.AddCopy(buffer, i);
        }
    }

    public IEnumerable<Change> ChangesOf(Table table) =>
        Enumerable.Range(0, _changes.Count).Select(index => new Change(_changes, index)).Where(change => change.Table!.Oid == table.Oid);

    public void Dispose() => _changes.Release();

    private static bool HaveSameShape(Table streamed, Table copied) =>
        streamed.AllColumns.Select(column => (column.Name, column.TypeOid)).SequenceEqual(copied.AllColumns.Select(column => (column.Name, column.TypeOid)))
        && streamed.Key.Select(column => column.Index).SequenceEqual(copied.Key.Select(column => column.Index));
}
