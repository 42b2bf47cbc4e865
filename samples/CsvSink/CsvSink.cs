using CdcService.Replication;

namespace CdcService.Samples;

/// <summary>Appends a line for each change: its id, its operation, and its row. Retries, order and checkpoints are the pipeline's.</summary>
public sealed class CsvSink(string directory) : ISink
{
    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        Directory.CreateDirectory(directory);
        foreach (var changes in batch.Where(change => change.Table is not null).GroupBy(change => change.Table!.ToString()))
        {
            using var file = new FileStream(Path.Combine(directory, Uri.EscapeDataString(changes.Key) + ".csv"), FileMode.Append);
            using var lines = new StreamWriter(file);
            foreach (var change in changes)
                lines.Write($"{change.Position},{change.Operation.ToString().ToLowerInvariant()},{string.Join(',', change.Table!.Columns.Select(column => Cell((change.After ?? change.Before)?[column.Name])))}\n");

            // Acknowledged means durable. This survives a crash of the process; docs/library.md says what a power cut takes.
            lines.Flush();
            file.Flush(flushToDisk: true);
        }

        return new(Acknowledgement.Now);
    }

    public ValueTask DisposeAsync() => default;

    private static string Cell(Value? value) => value is { Kind: ValueKind.Present } ? $"\"{value.ToString()!.Replace("\"", "\"\"")}\"" : "";
}
