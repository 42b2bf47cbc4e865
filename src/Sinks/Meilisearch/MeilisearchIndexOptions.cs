namespace CdcService.Sinks;

/// <summary>An entry of <see cref="MeilisearchSinkOptions.Indexes"/>: the settings of some tables' indexes.</summary>
public sealed class MeilisearchIndexOptions
{
    /// <summary>Patterns of the tables that it applies to. Null stands for all.</summary>
    public IReadOnlyList<string>? Tables { get; set; }

    /// <summary>The index's settings as the server takes them, such as <c>{"filterableAttributes":["price"]}</c>.</summary>
    public string? Settings { get; set; }
}
