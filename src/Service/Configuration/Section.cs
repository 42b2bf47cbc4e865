using System.Globalization;
using System.Text.Json;

namespace CdcService.Configuration;

/// <summary>
/// One object of the configuration. Problems are collected rather than thrown, so that all are reported at once, and
/// none repeats a value, which may be a secret. A key that nothing has asked for is unknown.
/// </summary>
internal sealed class Section
{
    private readonly Dictionary<string, JsonElement> _values = new(StringComparer.OrdinalIgnoreCase);
    private readonly List<string> _asked = [];
    private readonly List<Section> _children = [];
    private readonly string _path;
    private readonly string _directory;
    private readonly List<string> _problems;

    public Section(JsonElement? element, string path, string directory, List<string> problems)
    {
        (_path, _directory, _problems) = (path, directory, problems);
        if (element is { ValueKind: JsonValueKind.Object } members)
        {
            foreach (var member in members.EnumerateObject().Where(member => !_values.TryAdd(member.Name, member.Value)))
                Problem(member.Name, "is there twice. Remove one");
        }
        else if (element is not null)
        {
            problems.Add($"{(path.Length > 0 ? path : "The file")} must be an object, in braces.");
        }
    }

    public void Problem(string key, string problem) => _problems.Add($"{PathOf(key)} {problem}.");

    public string? Text(string key) => Find(key) is { } value ? TextOf(key, value) : null;

    public string RequiredText(string key, string example)
    {
        if (Find(key) is null)
            Problem(key, $"is missing. Add it, as in \"{key}\": \"{example}\"");
        return Text(key) ?? "";
    }

    /// <summary>A relative path starts at the configuration file.</summary>
    public string FullPath(string key, string path)
    {
        if (!path.Contains('\0'))
            return Path.GetFullPath(path, _directory);
        Problem(key, "is not a path");
        return _directory;
    }

    public string? Choice(string key, params string[] choices) =>
        Parse(key, text => Array.Find(choices, choice => choice.Equals(text, StringComparison.OrdinalIgnoreCase)), $"one of: {string.Join(", ", choices)}");

    public bool? Flag(string key) => Parse(key, text => bool.TryParse(text, out var flag) ? flag : default(bool?), "true or false");

    public int? Number(string key) =>
        Parse(key, text => int.TryParse(text, NumberStyles.None, CultureInfo.InvariantCulture, out var number) ? number : default(int?), "a whole number");

    public TimeSpan? Duration(string key) => Parse(key, Units.Duration, "a duration of up to 24 days, such as \"30s\" or \"5min\"");

    public long? Size(string key) => Parse(key, Units.Size, "a size, such as \"512KB\" or \"16MB\"");

    public List<string>? List(string key) => Find(key) switch
    {
        null => null,
        { ValueKind: JsonValueKind.Array } items => [.. items.EnumerateArray().Select(item => TextOf(key, item)).OfType<string>()],
        { } single => TextOf(key, single) is { } text ? [text] : null,
    };

    /// <summary>An object whose keys are the user's own.</summary>
    public Dictionary<string, string> Map(string key)
    {
        var map = Child(key);
        return map._values.Keys.ToDictionary(name => name, name => map.Text(name) ?? "");
    }

    public Section Child(string key) => Adopt(Find(key), PathOf(key));

    public List<Section> Children(string key)
    {
        if (Find(key) is { ValueKind: JsonValueKind.Array } items)
            return [.. items.EnumerateArray().Select((item, index) => Adopt(item, $"{PathOf(key)}[{index}]"))];
        if (Find(key) is not null)
            Problem(key, "must be a list, in square brackets");
        return [];
    }

    /// <summary>For an object of which it is not known what keys it may have.</summary>
    public void IgnoreOtherKeys() => _asked.AddRange(_values.Keys);

    public void ReportUnknownKeys()
    {
        foreach (var key in _values.Keys.Except(_asked, StringComparer.OrdinalIgnoreCase))
            Problem(key, $"is not a setting. The settings here are: {string.Join(", ", _asked.Distinct())}");
        _children.ForEach(child => child.ReportUnknownKeys());
    }

    private string PathOf(string key) => _path.Length > 0 ? $"{_path}.{key}" : key;

    private Section Adopt(JsonElement? element, string path)
    {
        _children.Add(new Section(element, path, _directory, _problems));
        return _children[^1];
    }

    private JsonElement? Find(string key)
    {
        _asked.Add(key);
        return _values.TryGetValue(key, out var value) && value.ValueKind != JsonValueKind.Null ? value : null;
    }

    private T? Parse<T>(string key, Func<string, T?> parse, string expected)
    {
        if (Text(key) is not { } text)
            return default;
        var value = parse(text.Trim());
        if (value is null)
            Problem(key, $"must be {expected}");
        return value;
    }

    private string? TextOf(string key, JsonElement value)
    {
        if (value.ValueKind is not (JsonValueKind.Object or JsonValueKind.Array or JsonValueKind.Null))
            return value.ValueKind == JsonValueKind.String ? Placeholders.Expand(value.GetString()!, problem => Problem(key, problem)) : value.GetRawText();
        Problem(key, "must be text, in double quotes");
        return null;
    }
}
