using System.Collections.Concurrent;
using System.Globalization;
using CdcService.Replication;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;

namespace CdcService.Configuration;

/// <summary>
/// One object of the configuration. Problems are collected rather than thrown, so that all are reported at once, and
/// none repeats a value, which may be a secret. A key that nothing has asked for is unknown.
/// </summary>
internal sealed class Section
{
    private readonly OrderedDictionary<string, Node> _values;
    private readonly ConcurrentDictionary<Node, string> _lastTexts = [];
    private readonly HashSet<string> _faulty = [];
    private readonly string _path, _origin;
    private readonly Reading _reading;
    private bool _takesAnyKey;

    /// <param name="node">Null for an object that is left out.</param>
    /// <param name="path">Such as <c>sinks[0]</c>.</param>
    /// <param name="origin">Where its parent is.</param>
    /// <param name="reading">The whole.</param>
    /// <param name="hasUserKeys">Its keys are names of the user's, such as columns, and their case counts.</param>
    public Section(Node? node, string path, string origin, Reading reading, bool hasUserKeys = false)
    {
        (_path, _origin, _reading, IsPresent) = (path, node?.Origin ?? origin, reading, node is not null);
        _values = new(hasUserKeys ? StringComparer.Ordinal : StringComparer.OrdinalIgnoreCase);
        if (node is { Members: null })
            reading.Problems.Add($"{_origin}: {(path.Length > 0 ? path : "the file")} must be an object, in braces.");
        foreach (var (key, value) in (node?.Members ?? []).Where(member => !_values.TryAdd(member.Key, member.Value)))
            reading.Problems.Add($"{value.Origin}: {PathOf(key)} is there twice. Remove one.");
    }

    public bool IsPresent { get; }

    public string Directory => _reading.Directory;

    public IEnumerable<string> Keys => _values.Keys;

    public OrderedDictionary<string, Setting> Settings { get; } = [];

    /// <summary>A key's first problem hides those that follow from it.</summary>
    public void Problem(string key, string problem)
    {
        if (!_reading.IsOver && _faulty.Add(key))
            _reading.Problems.Add($"{(Raw(key) is { } node ? node.Origin : _origin)}: {PathOf(key)} {problem}.");
    }

    /// <summary>Logs that a secret cannot be read again. It does nothing while the configuration is first read.</summary>
    public void Warn(string key, string problem) => _reading.Logger.Notice($"{PathOf(key)} {problem}. Its last value is used.");

    /// <summary>Runs something that parses a key's value.</summary>
    public T? Try<T>(string key, Func<T> parse)
    {
        try
        {
            return parse();
        }
        catch (CdcException e)
        {
            Problem(key, $"is wrong. {e.Message.TrimEnd('.')}");
            return default;
        }
    }

    /// <summary>A value as it was written, a JSON null too.</summary>
    public Node? Raw(string key) => _values.GetValueOrDefault(key) ?? _values.FirstOrDefault(value => value.Value.IsFromEnvironment && EnvironmentOverrides.IsSame(key, value.Key)).Value;

    public string? Text(string key) => Find(key, SettingKind.Text) is { } value ? TextOf(key, value) : null;

    public string RequiredText(string key, string example)
    {
        var text = Text(key);
        Require(key, $"\"{example}\"");
        return text ?? "";
    }

    /// <summary>For a key that has been asked for.</summary>
    public void Require(string key, string example)
    {
        Settings[key].IsRequired = true;
        if (Raw(key) is not { IsNull: false })
            Problem(key, $"is missing. Add it, as in \"{key}\": {example}");
    }

    /// <summary>A relative path starts at the configuration file, and one that begins with <c>~</c> at the home folder.</summary>
    public string? FullPath(string key, string? otherwise = null) => Parse(key, SettingKind.Text, text => text.Length == 0 || text.Contains('\0') ? null : text, "a path") is var path && (path ?? otherwise) is { } given
        ? _reading.PathOf(given)
        : null;

    public string? Choice(string key, params string[] choices) => Find(key, SettingKind.Choice, choices) is { } value && TextOf(key, value) is { } text ? Choose(key, text, choices) : null;

    public T? Choice<T>(string key)
        where T : struct, Enum => Choice(key, NamesOf<T>()) is { } name ? Enum.Parse<T>(name, ignoreCase: true) : null;

    public List<T>? Choices<T>(string key)
        where T : struct, Enum => ListOf(key, Find(key, SettingKind.Choices, NamesOf<T>()))?.Select(text => Choose(key, text, NamesOf<T>())).OfType<string>().Select(name => Enum.Parse<T>(name, ignoreCase: true)).ToList();

    public bool? Flag(string key) => Parse(key, SettingKind.Flag, text => bool.TryParse(text, out var flag) ? flag : default(bool?), "true or false");

    public int? Number(string key, int least = 0, int most = int.MaxValue) => Parse(
        key, SettingKind.Number, text => decimal.TryParse(text, NumberStyles.Float, CultureInfo.InvariantCulture, out var number) && number % 1 == 0 && number >= least && number <= most ? (int)number : default(int?),
        $"a whole number from {least}{(most < int.MaxValue ? $" to {most}" : " on")}");

    public TimeSpan? Duration(string key) => Parse(key, SettingKind.Duration, Units.Duration, "a duration of up to 24 days, such as \"30s\" or \"5min\"");

    public long? Size(string key) => Parse(key, SettingKind.Size, Units.Size, "a size, such as \"512KB\" or \"16MB\"");

    public List<string>? List(string key) => ListOf(key, Find(key, SettingKind.List));

    /// <summary>A list of table patterns.</summary>
    public List<string>? Tables(string key) => List(key) is { } patterns && Try(key, () => new TableFilter(patterns)) is not null ? patterns : null;

    /// <summary>An object whose keys are the user's own.</summary>
    public Section Open(string key)
    {
        var open = Adopt(key, Find(key, SettingKind.Map), PathOf(key), hasUserKeys: true);
        open._takesAnyKey = true;
        return open;
    }

    /// <summary>The same with texts as values. A key that only a variable gives is in lower case, with <paramref name="separator"/> for each underscore.</summary>
    public Dictionary<string, string> Map(string key, char separator = '_') => Open(key) is var map
        ? map._values.ToDictionary(value => value.Value.IsFromEnvironment && !value.Key.Any(char.IsLower) ? value.Key.ToLowerInvariant().Replace('_', separator) : value.Key, value => map.Text(value.Key) ?? "")
        : [];

    public Section Child(string key) => Adopt(key, Find(key, SettingKind.Child), PathOf(key));

    public List<Section> Children(string key)
    {
        var list = Find(key, SettingKind.Children);
        if (list is { Items: null })
            Problem(key, "must be a list, in square brackets");
        return [.. (list?.Items ?? []).Select((item, index) => Adopt(key, item, $"{PathOf(key)}[{index}]"))];
    }

    /// <summary>For an object of which it is not known what keys it may have.</summary>
    public void IgnoreOtherKeys() => _takesAnyKey = true;

    public void ReportUnknownKeys()
    {
        var known = Settings.Keys.Select(Raw).ToHashSet();
        foreach (var (key, _) in _values.Where(value => !_takesAnyKey && !known.Contains(value.Value)).Take(100))
            Problem(key, $"is not a setting. {(Spelling.Nearest(key, Settings.Keys) is { } meant ? $"The nearest is \"{meant}\"" : $"The settings here are: {string.Join(", ", Settings.Keys)}")}");
        foreach (var child in Settings.Values.SelectMany(setting => setting.Sections))
            child.ReportUnknownKeys();
    }

    public string? TextOf(string key, Node value)
    {
        if (value.Text is null)
        {
            Problem(key, "must be text, in double quotes");
            return null;
        }

        var isWhole = true;
        var text = Placeholders.Expand(value.Text, _reading, problem =>
        {
            isWhole = false;
            Problem(key, problem);
            Warn(key, problem);
        });
        return isWhole ? _lastTexts[value] = text : _lastTexts.GetValueOrDefault(value, text);
    }

    private static string[] NamesOf<T>()
        where T : struct, Enum => Array.ConvertAll(Enum.GetNames<T>(), name => char.ToLowerInvariant(name[0]) + name[1..]);

    private string PathOf(string key) => _path.Length > 0 ? $"{_path}.{key}" : key;

    private string? Choose(string key, string text, string[] choices)
    {
        var choice = Array.Find(choices, choice => EnvironmentOverrides.IsSame(choice, text));
        if (choice is null)
            Problem(key, $"must be one of: {string.Join(", ", choices)}{(Spelling.Nearest(text, choices) is { } meant ? $". The nearest is \"{meant}\"" : "")}");
        return choice;
    }

    private List<string>? ListOf(string key, Node? value) => value switch
    {
        null => null,
        { Items: { } items } => [.. items.Select(item => TextOf(key, item)).OfType<string>()],
        _ => TextOf(key, value) is not { } text ? null : value.IsFromEnvironment ? [.. text.Split(',', StringSplitOptions.TrimEntries)] : [text],
    };

    /// <summary>A section that is read again is the same one, with the texts that it last had.</summary>
    private Section Adopt(string key, Node? node, string path, bool hasUserKeys = false)
    {
        var sections = Settings[key].Sections;
        if (Settings[key].Kind == SettingKind.Children || sections.Count == 0)
            sections.Add(new Section(node, path, _origin, _reading, hasUserKeys));
        return sections[^1];
    }

    private Node? Find(string key, SettingKind kind, string[]? choices = null)
    {
        if (!_reading.IsOver)
            Settings.TryAdd(key, new Setting(key, kind, choices ?? []));
        return Raw(key) is { IsNull: false } value ? value : null;
    }

    private T? Parse<T>(string key, SettingKind kind, Func<string, T?> parse, string expected)
    {
        if (Find(key, kind) is not { } node || TextOf(key, node) is not { } text)
            return default;
        var value = parse(text.Trim());
        if (value is null)
            Problem(key, $"must be {expected}");
        return value;
    }
}
