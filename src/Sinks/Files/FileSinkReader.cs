using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks;

internal sealed class FileSinkReader(string path, JsonFormat format) : ISinkReader
{
    public bool BigNumbersAsStrings => format.BigNumbersAsStrings;

    public static void Add(SinkContents contents, ReadOnlyMemory<byte> json, Func<string> place, bool isLogOrdered = true)
    {
        try
        {
            contents.AddEvent(json, isLogOrdered);
        }
        catch (JsonException)
        {
            throw new CdcException(CdcErrorKind.Failure, $"{place()} is not an event, so the sink cannot be read past it. Remove it, and verify again.");
        }
    }

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        foreach (var line in File.Exists(path) ? LineReader.Read(path).Where(line => line.IsWhole) : [])
        {
            cancellationToken.ThrowIfCancellationRequested();
            Add(contents, line.Bytes, () => $"Line {line.Number} of {path}");
        }

        return Task.CompletedTask;
    }
}
