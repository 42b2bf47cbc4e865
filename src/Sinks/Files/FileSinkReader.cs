using CdcService.Replication;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Files;

internal sealed class FileSinkReader(string path, JsonFormat format) : ISinkReader
{
    public bool BigNumbersAsStrings => format.BigNumbersAsStrings;

    public bool OwnsDestination => true;

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var lines = File.Exists(path) ? LineReader.Read(path).Where(line => line.IsWhole) : [];
        foreach (var line in lines)
        {
            cancellationToken.ThrowIfCancellationRequested();
            contents.AddStoredEvent(line.Bytes, () => $"Line {line.Number} of {path}");
        }

        return Task.CompletedTask;
    }
}
