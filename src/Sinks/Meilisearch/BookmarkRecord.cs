using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>An index that a sink writes.</summary>
/// <param name="Name">Its name.</param>
/// <param name="CreatedAt">See <see cref="StoredIndex.CreatedAt"/>.</param>
/// <param name="Schema">The schema of the table whose rows it has.</param>
/// <param name="Table">That table's name.</param>
internal sealed record IndexClaim(string Name, string CreatedAt, string Schema, string Table)
{
    /// <summary>The <see cref="IndexSettings.OutlineOf"/> of the settings that the sink has given it.</summary>
    public string Settings { get; init; } = "{}";

    public bool HasDocuments { get; init; }

    /// <summary>The id of the reindex that built it, or zero.</summary>
    public long Reindex { get; init; }

    public bool IsFor(Table table) => Schema == table.Schema && Table == table.Name;
}

/// <summary>One sink's document in the bookmark index: its bookmark, and the indexes that the bookmark applies to.</summary>
/// <param name="Id">The document's id.</param>
/// <param name="Sink">The sink's name.</param>
/// <param name="Pipeline">See <see cref="History.Pipeline"/>.</param>
/// <param name="Source">See <see cref="History.Source"/>.</param>
internal sealed record BookmarkRecord(string Id, string Sink, string Pipeline, long Source)
{
    private const int Version = 1;
    private const int MostRecords = 10_000;

    /// <summary>The bookmark's text. Null before the first batch.</summary>
    public string? Bookmark { get; init; }

    /// <summary>Differs for each write, so that a sink can tell whether the document is still the one that it wrote.</summary>
    public string Stamp { get; init; } = "";

    public IReadOnlyList<IndexClaim> Claims { get; init; } = [];

    /// <summary>Reads the records of all sinks. A document that is no record is passed over.</summary>
    /// <exception cref="CdcException">A later version of cdc wrote one.</exception>
    public static async Task<List<BookmarkRecord>> ListAsync(MeilisearchClient client, string index, CancellationToken cancellationToken)
    {
        using var answer = await client.FindAsync($"indexes/{index}/documents?limit={MostRecords}", cancellationToken);
        if (answer is null)
            return [];
        return [.. answer.RootElement.GetProperty("results").EnumerateArray().Select(Of).OfType<BookmarkRecord>()];
    }

    public static IEnumerable<IndexClaim> ClaimsOn(IEnumerable<BookmarkRecord> records, StoredIndex? index) => records
        .SelectMany(record => record.Claims)
        .Where(claim => claim.Name == index?.Name && claim.CreatedAt == index.CreatedAt);

    /// <summary>Whether several pipelines write an index. One that has lost its id or its slot still counts once.</summary>
    public static bool IsShared(IEnumerable<BookmarkRecord> records, StoredIndex? index)
    {
        var writers = records.Where(record => ClaimsOn([record], index).Any()).ToList();
        return writers.DistinctBy(record => record.Pipeline).Count() > 1 && writers.DistinctBy(record => record.Source).Count() > 1;
    }

    public JsonObject ToJson() => new()
    {
        [DocumentIds.Field] = Id,
        ["version"] = Version,
        ["sink"] = Sink,
        ["pipeline"] = Pipeline,
        ["source"] = Source,
        ["bookmark"] = Bookmark,
        ["stamp"] = Stamp,
        ["indexes"] = new JsonArray([.. Claims.Select(ToJson)]),
    };

    private static JsonNode ToJson(IndexClaim claim) => new JsonObject
    {
        ["name"] = claim.Name,
        ["createdAt"] = claim.CreatedAt,
        ["schema"] = claim.Schema,
        ["table"] = claim.Table,
        ["settings"] = claim.Settings,
        ["hasDocuments"] = claim.HasDocuments,
        ["reindex"] = claim.Reindex,
    };

    private static BookmarkRecord? Of(JsonElement document)
    {
        try
        {
            if (document.GetProperty("version").GetInt32() is > Version and var version)
            {
                throw new CdcException(
                    CdcErrorKind.Failure,
                    $"A bookmark in Meilisearch has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
            }

            var source = document.GetProperty("source").GetInt64();
            return new BookmarkRecord(Text(document, DocumentIds.Field), Text(document, "sink"), Text(document, "pipeline"), source)
            {
                Bookmark = document.GetProperty("bookmark").GetString(),
                Stamp = Text(document, "stamp"),
                Claims = [.. document.GetProperty("indexes").EnumerateArray().Select(ClaimOf)],
            };
        }
        catch (Exception e) when (e is KeyNotFoundException or InvalidOperationException or FormatException)
        {
            return null;
        }
    }

    private static IndexClaim ClaimOf(JsonElement claim) =>
        new(Text(claim, "name"), Text(claim, "createdAt"), Text(claim, "schema"), Text(claim, "table"))
        {
            Settings = Text(claim, "settings"),
            HasDocuments = claim.GetProperty("hasDocuments").GetBoolean(),
            Reindex = claim.GetProperty("reindex").GetInt64(),
        };

    private static string Text(JsonElement parent, string name) => parent.GetProperty(name).ToString();
}
