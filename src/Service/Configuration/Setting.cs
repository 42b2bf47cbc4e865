namespace CdcService.Configuration;

internal enum SettingKind
{
    Text,
    Flag,
    Number,
    Duration,
    Size,
    List,
    Choice,
    Choices,

    /// <summary>An object whose keys are the user's own.</summary>
    Map,
    Child,
    Children,
}

/// <summary>A key that a reader has declared. The JSON Schema and the manual's tables are made from these.</summary>
/// <param name="Key">The key.</param>
/// <param name="Kind">What its value must be.</param>
/// <param name="Meaning">Sentences for the manual.</param>
/// <param name="Default">The default as it would be written. Null if there is none.</param>
internal sealed record Setting(string Key, SettingKind Kind, string Meaning = "", string? Default = null)
{
    public string[] Choices { get; init; } = [];

    public bool IsRequired { get; set; }

    /// <summary>The objects under this key.</summary>
    public List<ConfigSection> Sections { get; } = [];
}
