using System.Buffers;
using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Reads back the indexes that a reindex builds.</summary>
internal sealed class NewIndexReader(ElasticsearchSinkOptions options, long id, ILogger? logger) : ISinkReader
{
    private readonly ElasticsearchReader _reader = new(options, logger) { Reindex = id };

    /// <exception cref="CdcException">A new index must not take the place of a live one.</exception>
    public async Task PrepareAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var names = new IndexNames(options.Index);
        using var client = new SearchClient(options);
        foreach (var table in tables)
        {
            if (await ReindexObstacles.FindAsync(client, names.Of(table), id, cancellationToken) is { } obstacle)
                throw new CdcException(CdcErrorKind.Failure, obstacle);
        }

        await _reader.PrepareAsync(tables, cancellationToken);
    }

    public Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken) =>
        _reader.ReadAsync(tables, contents, cancellationToken);

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output) => _reader.WriteRow(table, row, output);
}
