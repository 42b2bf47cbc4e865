namespace CdcService.Sinks;

/// <summary>An entry of <see cref="ElasticsearchSinkOptions.Indexes"/>: how the indexes of some tables are made and written.</summary>
public sealed class ElasticsearchIndexOptions
{
    /// <summary>Patterns of the tables that it applies to. Null stands for all.</summary>
    public IReadOnlyList<string>? Tables { get; set; }

    /// <summary>The index's <c>mappings</c>, as a JSON object. They are laid over those that come from the columns' types.</summary>
    public string? Mappings { get; set; }

    /// <summary>The index's <c>settings</c>, as a JSON object.</summary>
    public string? Settings { get; set; }

    /// <summary>The key column whose value chooses a document's shard.</summary>
    public string? Routing { get; set; }

    /// <summary>The ingest pipeline that each document passes through.</summary>
    public string? Pipeline { get; set; }
}
