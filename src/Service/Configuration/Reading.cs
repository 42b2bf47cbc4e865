using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Configuration;

/// <summary>What all sections of one configuration share.</summary>
/// <param name="directory">Where relative paths start.</param>
internal sealed class Reading(string directory)
{
    public string Directory => directory;

    public List<string> Problems { get; } = [];

    /// <summary>From then on a setting is read again only for its secrets, from any task, and one that cannot be keeps its last value.</summary>
    public bool IsOver { get; set; }

    /// <summary>Is told when a secret cannot be read again.</summary>
    public ILogger Logger { get; set; } = NullLogger.Instance;

    /// <summary>What each command printed. Until the reading is over, a command is run only once, however often its setting is asked for.</summary>
    public Dictionary<string, string> Outputs { get; } = [];

    public string PathOf(string given) => given is "~" or ['~', '/', ..]
        ? Path.GetFullPath(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile, Environment.SpecialFolderOption.DoNotVerify) + given[1..])
        : Path.GetFullPath(given, directory);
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
