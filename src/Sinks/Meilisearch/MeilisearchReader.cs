using System.Buffers;
using System.Runtime.CompilerServices;
using CdcService.Replication;
using CdcService.Shared;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Reads each table's index back, for <c>cdc verify</c>, a refill and a reindex.</summary>
/// <param name="options">Is asked for each comparison, since the key may change.</param>
/// <param name="roundsNumbers">See <see cref="MeilisearchSinkOptions.RoundNumbers"/>.</param>
/// <param name="logger">Names what is not compared.</param>
/// <param name="reindex">The id of the reindex whose indexes are read. Null reads the live ones.</param>
internal sealed class MeilisearchReader(Func<MeilisearchSinkOptions> options, bool roundsNumbers, ILogger logger, long? reindex = null)
    : ISinkReader
{
    private readonly ConditionalWeakTable<Table, ComparedDocument> _forms = [];

    public void WriteRow(Table table, Row row, IBufferWriter<byte> output) => FormOf(table).WriteRow(row, output);

    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var current = options();
        using var client = new MeilisearchClient(current);
        try
        {
            await ReadAsync(client, new IndexNames(current), tables, contents, cancellationToken);
        }
        catch (Exception e) when (e is HttpRequestException or IOException)
        {
            throw new CdcException(CdcErrorKind.Failure, $"Cannot read a Meilisearch index: {e.Message.TrimEnd('.')}.", e);
        }
    }

    private async Task ReadAsync(
        MeilisearchClient client, IndexNames names, IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        var records = await BookmarkRecord.ListAsync(client, names.Bookmarks, cancellationToken);
        var present = await StoredIndex.ListAsync(client, cancellationToken);
        foreach (var table in tables)
        {
            var live = present.GetValueOrDefault(names.Of(table));
            var isShared = BookmarkRecord.IsShared(records, live);
            if (isShared && reindex is not null)
            {
                throw Failure(
                    $"Another pipeline writes the index {live!.Name} too, and a new index would lack its documents. Give each its own.");
            }

            if (isShared)
                contents.MarkShared(table);
            var stored = reindex is { } id ? present.GetValueOrDefault(IndexNames.OfReindex(names.Of(table), id)) : live;
            if (stored is null)
                continue;
            if (stored.WhyUnusable() is { } fault)
                throw Failure(fault);

            // An index that is still another table's has no document of this one.
            var claims = BookmarkRecord.ClaimsOn(records, stored).ToList();
            if (claims.Count > 0 && !claims.Exists(claim => claim.IsFor(table)))
                continue;
            if (DocumentJson.HasVectors(table))
                logger.VectorsNotCompared($"{table}");
            var form = FormOf(table);
            await new DocumentScan(client, stored.Name).RunAsync(document => form.AddStored(document, contents), cancellationToken);
        }

        // A swap leaves the index of a former table as it is.
        foreach (var table in reindex is null ? contents.FormerTables : [])
        {
            var stored = present.GetValueOrDefault(names.Of(table));
            if (BookmarkRecord.IsShared(records, stored) || !BookmarkRecord.ClaimsOn(records, stored).Any(claim => claim.IsFor(table)))
                continue;
            await new DocumentScan(client, stored!.Name).RunAsync(
                document => contents.AddLeftover(table.Schema, table.Name, JsonValues.TextOf(document.GetProperty(DocumentIds.Field))),
                cancellationToken);
        }
    }

    private static CdcException Failure(string message) => new(CdcErrorKind.Failure, message);

    private ComparedDocument FormOf(Table table) => _forms.GetValue(table, _ => new ComparedDocument(table, roundsNumbers));
}
