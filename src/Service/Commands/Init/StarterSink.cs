using System.Text.Json;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Plugins;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Commands.Init;

/// <summary>One line of a new sink's entry.</summary>
/// <param name="Key">The setting's key.</param>
/// <param name="Meaning">The setting's description, in plain text.</param>
/// <param name="Json">The value, as it is written in the file.</param>
/// <param name="IsComment">Whether the line is only a hint, which the user may turn on.</param>
internal sealed record StarterSetting(string Key, string Meaning, string Json, bool IsComment)
{
    /// <summary>The value if it is a text, which the user can be asked for. Otherwise null.</summary>
    public string? Text => !IsComment && Json.StartsWith('"') ? JsonElement.Parse(Json).GetString() : null;
}

/// <summary>The entry that <c>cdc init</c> writes for a type of sink. It has the settings that the type requires or suggests.</summary>
internal sealed partial record StarterSink(LoadedPlugin Type, List<StarterSetting> Settings)
{
    public static StarterSink Of(LoadedPlugin type, PipelineNames names)
    {
        // A plugin declares its settings by reading them, so it is given an entry that has only its type.
        var json = $$"""{ "source": { "connection": "host=localhost" }, "sinks": [{ "type": "{{type.Id}}" }] }""";
        var (root, _) = ConfigFile.Open(Node.Parse(json, type.Id), ConfigFile.DefaultPath);
        ConfigFile.Read(root, NullLogger.Instance);
        var settings = root.Declared["sinks"].Sections[0].Declared.Values
            .Where(setting => setting.Example is not null && setting.Key != "type")
            .OrderBy(setting => setting.IsHint)
            .Select(setting => StarterOf(setting, names));
        return new StarterSink(type, [.. settings]);
    }

    /// <summary>Returns a copy in which one setting has another value.</summary>
    public StarterSink With(string key, string json) =>
        this with { Settings = Settings.ConvertAll(setting => setting.Key == key ? setting with { Json = json } : setting) };

    private static StarterSetting StarterOf(Setting setting, PipelineNames names)
    {
        var meaning = Link().Replace(setting.Meaning, "$1").Replace("`", "", StringComparison.Ordinal);
        var starter = new StarterSetting(setting.Key, meaning, setting.Example!, setting.IsHint);
        return setting.IsPath && starter.Text is { } path ? starter with { Json = StarterFile.Quote(names.OwnPath(path)) } : starter;
    }

    [GeneratedRegex(@"\[([^\]]+)\]\([^)]+\)")]
    private static partial Regex Link();
}
