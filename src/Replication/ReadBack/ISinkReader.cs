using System.Buffers;

namespace CdcService.Replication;

/// <summary>
/// Reads back what a sink's destination holds, so that it can be compared with the source. The sink may be writing meanwhile.
/// </summary>
public interface ISinkReader
{
    /// <summary>Whether the sink writes <c>bigint</c> and <c>numeric</c> values as JSON strings.</summary>
    bool BigNumbersAsStrings => false;

    /// <summary>
    /// Whether nothing else writes to the destination, so that any table in it that the sink does not take is a leftover.
    /// </summary>
    bool OwnsDestination => false;

    /// <summary>Called before each comparison, for a reader whose <see cref="WriteRow"/> depends on the destination's set-up.</summary>
    Task PrepareAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken) => Task.CompletedTask;

    /// <summary>Gives <paramref name="contents"/> at least all that was acknowledged for these tables before the call.</summary>
    Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken);

    /// <summary>
    /// Writes a row of the source, or its key, as the JSON object that <see cref="ReadAsync"/> gives for it when the
    /// destination is right.
    /// </summary>
    void WriteRow(Table table, Row row, IBufferWriter<byte> output) => row.WriteJson(output, BigNumbersAsStrings);
}
