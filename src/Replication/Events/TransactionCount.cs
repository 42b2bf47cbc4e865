namespace CdcService.Replication;

/// <summary>
/// How many of a transaction's changes a sink has been routed, up to and including one. It is the same on every replay.
/// An update that changes the key counts twice, as a delete and an insert would.
/// </summary>
public sealed class TransactionCount
{
    private readonly OrderedDictionary<string, long> _byTable;

    /// <param name="earlier">The count at the change before. Null for the first.</param>
    /// <param name="table">Null for a message.</param>
    /// <param name="events">What the change counts for.</param>
    internal TransactionCount(TransactionCount? earlier, Table? table, int events)
    {
        var name = table?.ToString() ?? "";
        (_byTable, Total) = (earlier?._byTable ?? [], (earlier?.Total ?? 0) + events);
        OfTable = _byTable[name] = _byTable.GetValueOrDefault(name) + events;
    }

    /// <summary>Of all tables, and messages.</summary>
    public long Total { get; }

    /// <summary>Of this change's table.</summary>
    public long OfTable { get; }

    /// <summary>The counts by <c>schema.table</c>, with the messages' under the empty name. Read it only at <see cref="Change.EndsTransaction"/>.</summary>
    public IReadOnlyDictionary<string, long> ByTable => _byTable;
}
