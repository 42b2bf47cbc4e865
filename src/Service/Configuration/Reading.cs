namespace CdcService.Configuration;

/// <summary>What all sections of one configuration share.</summary>
/// <param name="directory">Where relative paths start.</param>
internal sealed class Reading(string directory)
{
    public string Directory => directory;

    public List<string> Problems { get; } = [];

    /// <summary>From then on a setting is read again only for its secrets, from any task, and one that cannot be keeps its last value.</summary>
    public bool IsOver { get; set; }
}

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

/// <summary>A key that the reader has asked for. The JSON Schema is made from these.</summary>
internal sealed record Setting(string Key, SettingKind Kind, string[] Choices)
{
    public bool IsRequired { get; set; }

    public List<Section> Sections { get; } = [];
}
