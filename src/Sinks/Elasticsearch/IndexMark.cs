using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>An index's <c>_meta.cdc</c>. It names the table, so that no two share an index, and says how the index was filled.</summary>
internal sealed record IndexMark(string Schema, string Table)
{
    /// <summary>Only a routed index has this version, since a writer that knows no routing would double its documents.</summary>
    public const int NewestVersion = 2;

    public int Version { get; private init; } = 1;

    public string? Routing { get; init; }

    public string? Pipeline { get; init; }

    /// <summary>
    /// A hash of each part of the configured mappings that the index has. The mappings themselves cannot be compared, since
    /// the server leaves defaults out.
    /// </summary>
    public JsonObject Applied { get; init; } = [];

    /// <summary>The misfits that the index had at its first use. They come from a template, or from whoever created it.</summary>
    public List<string> Misfits { get; init; } = [];

    /// <summary>Whether the server chose its fields, because the index was deleted while documents were on their way.</summary>
    public bool IsGuessed { get; init; }

    public static IndexMark? Of(JsonObject mappings)
    {
        if (mappings["_meta"]?["cdc"] is not JsonObject mark)
            return null;
        return new IndexMark(mark.Text("schema") ?? "", mark.Text("table") ?? "")
        {
            Version = int.TryParse(mark.Text("version"), out var version) ? version : int.MaxValue,
            Routing = mark.Text("routing"),
            Pipeline = mark.Text("pipeline"),
            Applied = (mark["applied"] as JsonObject)?.Copy() ?? [],
            Misfits = mark.Texts("misfits"),
            IsGuessed = mark.Text("guessed") == "true",
        };
    }

    public bool Names(Table table) => Schema == table.Schema && Table == table.Name;

    public JsonObject ToJson()
    {
        var mark = new JsonObject { ["version"] = Routing is null ? 1 : NewestVersion, ["schema"] = Schema, ["table"] = Table };
        if (Routing is not null)
            mark["routing"] = Routing;
        if (Pipeline is not null)
            mark["pipeline"] = Pipeline;
        if (Applied.Count > 0)
            mark["applied"] = Applied.Copy();
        if (Misfits.Count > 0)
            mark["misfits"] = new JsonArray([.. Misfits.Select(misfit => (JsonNode)misfit)]);
        if (IsGuessed)
            mark["guessed"] = true;
        return mark;
    }
}
