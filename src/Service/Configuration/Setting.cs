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

    /// <summary>An object whose keys the user chooses, such as column names.</summary>
    Map,

    /// <summary>A nested object with settings of its own.</summary>
    Child,

    /// <summary>A list of such objects.</summary>
    Children,

    /// <summary>A list of objects like the one that has it.</summary>
    Tree,
}

/// <summary>A key that was declared by being read. The JSON Schema and the manual's tables are made from these.</summary>
/// <param name="Key">The key.</param>
/// <param name="Kind">What its value must be.</param>
/// <param name="Meaning">The sentences that describe it in the manual.</param>
/// <param name="Default">The default as a user would write it, or null if there is none.</param>
internal sealed record Setting(string Key, SettingKind Kind, string Meaning = "", string? Default = null)
{
    public string[] Choices { get; init; } = [];

    public bool IsRequired { get; set; }

    public bool IsPath { get; init; }

    /// <summary>The value that <c>cdc init</c> writes, as JSON. Only required and suggested settings have one.</summary>
    public string? Example { get; set; }

    /// <summary>Whether <c>cdc init</c> writes the <see cref="Example"/> in a comment.</summary>
    public bool IsHint { get; set; }

    /// <summary>The objects under this key.</summary>
    public List<ConfigSection> Sections { get; } = [];
}
