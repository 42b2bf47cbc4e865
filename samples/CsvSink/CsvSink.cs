using CdcService.Replication;

namespace CdcService.Samples;

/// <summary>
/// Appends a line for each change: its id, its operation, and its row. The pipeline takes care of retries, order and checkpoints.
/// </summary>
public sealed class CsvSink(string directory) : ISink
{
    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        Directory.CreateDirectory(directory);
        var tables = batch
            .Where(change => change.Table is not null)
            .GroupBy(change => change.Table!.ToString());
        foreach (var changes in tables)
        {
            var path = Path.Combine(directory, Uri.EscapeDataString(changes.Key) + ".csv");
            using var file = new FileStream(path, FileMode.Append);
            using var lines = new StreamWriter(file);
            foreach (var change in changes)
                lines.Write(Line(change));

            // A batch must be durable before it is acknowledged. This flush survives a crash of the process, and docs/reference/library.md
            // says what more is needed to survive a power cut.
            lines.Flush();
            file.Flush(flushToDisk: true);
        }

        return new(Acknowledgement.Now);
    }

    public ValueTask DisposeAsync() => default;

    private static string Line(Change change)
    {
        var operation = change.Operation.ToString().ToLowerInvariant();
        var row = change.After ?? change.Before;
        var cells = change.Table!.Columns.Select(column => Cell(row?[column.Name]));
        return $"{change.Position},{operation},{string.Join(',', cells)}\n";
    }

    private static string Cell(Value? value) =>
        value is { Kind: ValueKind.Present } ? $"\"{value.ToString()!.Replace("\"", "\"\"")}\"" : "";
}
