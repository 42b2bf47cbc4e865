namespace CdcService.Replication;

/// <summary>A sink that is told of its tables apart from their changes, so that it can prepare for one that has no rows.</summary>
public interface ITableSink : ISink
{
    /// <summary>
    /// Is called once the sink is open, and whenever DDL may have changed its tables. The call can come during a write, or after
    /// the sink was disposed. It must return at once, and must not throw.
    /// </summary>
    /// <param name="tables">
    /// All tables that the sink takes, as its rules shape them. They are as the catalog has them now, so changes in an older or
    /// a newer shape may still come.
    /// </param>
    void Expect(IReadOnlyList<Table> tables);
}
