using System.Net;
using System.Text.Json.Nodes;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>What the server has under a name: an index, or an alias or data stream with the indexes behind it.</summary>
internal sealed class StoredIndex
{
    private readonly JsonObject _all;
    private readonly JsonObject _first;

    /// <param name="name">The name that was asked for.</param>
    /// <param name="indexes">The server's description of each index, by its own name. There is at least one.</param>
    public StoredIndex(string name, JsonObject indexes)
    {
        Name = name;
        _all = indexes;
        PhysicalName = indexes.GetAt(0).Key;
        _first = indexes[PhysicalName]!.AsObject();
        Mappings = _first["mappings"] as JsonObject ?? [];
        Mark = IndexMark.Of(Mappings);
        if (_first["settings"] is JsonObject settings)
        {
            Settings = [];
            IndexDefinitions.Flatten(settings, "", Settings);
        }
    }

    public string Name { get; }

    /// <summary>The index's own name, which differs from <see cref="Name"/> if that is an alias.</summary>
    public string PhysicalName { get; }

    public JsonObject Mappings { get; }

    /// <summary>The settings under their full names. Null if the user may not read them.</summary>
    public JsonObject? Settings { get; }

    public IndexMark? Mark { get; }

    /// <summary>Returns null if nothing has that name.</summary>
    public static async Task<StoredIndex?> ReadAsync(SearchClient client, string name, CancellationToken cancellationToken)
    {
        try
        {
            var indexes = await client.TryGetAsync(name, cancellationToken)
                ?? await client.GetAsync($"{name}/_mapping", cancellationToken);
            return indexes.Count == 0 ? null : new StoredIndex(name, indexes);
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.NotFound)
        {
            return null;
        }
    }

    /// <summary>Says why this is no place for a table's documents, with the fix. Null if it is one.</summary>
    public string? WhyNotFor(Table table)
    {
        if (_first["data_stream"] is not null)
            return $"{Name} is a data stream, whose documents cannot be replaced by id. Give the sink's index another name.";
        if (_all.Count > 1)
        {
            var names = string.Join(", ", _all.Select(index => index.Key).Order(StringComparer.Ordinal));
            return $"The alias {Name} stands for several indexes ({names}), and a change would reach only one of them. "
                + "Point it at one index, and do not roll it over.";
        }

        if (_first["aliases"]?[Name]?["is_write_index"]?.ToString() == "false")
            return $"The alias {Name} has no write index. Set is_write_index for {PhysicalName}.";
        if (Mark is { Version: > IndexMark.NewestVersion })
            return $"The index {Name} has format version {Mark.Version}, and this cdc writes up to {IndexMark.NewestVersion}. Upgrade cdc.";
        if (Mark?.Names(table) == false)
        {
            return $"The index {Name} holds {Mark.Schema}.{Mark.Table}, so it cannot take {table} too. "
                + "Put {schema} and {table} in the sink's index, or delete that index.";
        }

        return null;
    }

    /// <summary>Says why the index takes no writes for now, with the fix. Null if nothing in its settings shows that.</summary>
    public string? WhyBlocked()
    {
        if (Settings.Text("index.verified_before_close") == "true")
            return $"The index {Name} is closed. Open it with POST {PhysicalName}/_open.";
        string[] blocks = ["write", "read", "read_only", "read_only_allow_delete", "metadata"];
        var block = Array.Find(blocks, kind => Settings.Text($"index.blocks.{kind}") == "true");
        return block is null ? null : $"The index {Name} is blocked by index.blocks.{block}. Remove that setting, and any cause of it.";
    }

    /// <summary>The ingest pipelines that a document passes through. One in the request takes the place of the default.</summary>
    public List<string> PipelinesWith(string? requested)
    {
        string?[] pipelines = [requested ?? Settings.Text("index.default_pipeline"), Settings.Text("index.final_pipeline")];
        return [.. pipelines.OfType<string>().Where(pipeline => pipeline != "_none")];
    }
}
