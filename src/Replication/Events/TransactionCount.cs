namespace CdcService.Replication;

/// <summary>
/// How many of a transaction's changes have been routed to a sink, up to and including the change that has this count.
/// It is the same on every replay. An update that changes the key counts twice, as a delete and an insert would.
/// </summary>
public sealed class TransactionCount
{
    private readonly OrderedDictionary<string, long> _byTable;

    /// <param name="earlier">The count of the previous change. Null for the first change of a transaction.</param>
    /// <param name="table">The change's table. Null for a message.</param>
    /// <param name="events">How many events the change counts as.</param>
    internal TransactionCount(TransactionCount? earlier, Table? table, int events)
    {
        var name = table?.ToString() ?? "";
        _byTable = earlier?._byTable ?? [];
        Total = (earlier?.Total ?? 0) + events;
        OfTable = _byTable.GetValueOrDefault(name) + events;
        if (events > 0)
            _byTable[name] = OfTable;
    }

    /// <summary>The count over all tables, messages included.</summary>
    public long Total { get; }

    /// <summary>The count for this change's table.</summary>
    public long OfTable { get; }

    /// <summary>
    /// The counts by <c>schema.table</c>, with messages under the empty name. All counts of a transaction share this
    /// dictionary, so read it only at <see cref="Change.EndsTransaction"/>.
    /// </summary>
    public IReadOnlyDictionary<string, long> ByTable => _byTable;
}
