namespace CdcService.Replication;

/// <summary>Reads back what a sink's destination holds, so that it can be compared with the source. The sink may be writing meanwhile.</summary>
public interface ISinkReader
{
    /// <summary>Whether the sink writes <c>bigint</c> and <c>numeric</c> values as JSON strings.</summary>
    bool BigNumbersAsStrings => false;

    /// <summary>Gives <paramref name="contents"/> at least all that was acknowledged for these tables before the call.</summary>
    Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken);
}
