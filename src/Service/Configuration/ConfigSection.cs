using CdcService.Replication;
using CdcService.Replication.Monitoring;

namespace CdcService.Configuration;

/// <summary>
/// One object of the configuration. Problems are collected rather than thrown, so that all are reported at once, and
/// none repeats a value, which may be a secret. This part has the keys and the nested objects.
/// </summary>
internal sealed partial class ConfigSection : SettingsSection
{
    private const int MostUnknownKeys = 100;

    private readonly OrderedDictionary<string, Node> _values;
    private readonly HashSet<string> _faulty = [];
    private readonly string _path;
    private readonly string _origin;
    private readonly Reading _reading;
    private bool _takesAnyKey;

    /// <param name="node">Null for an object that is left out.</param>
    /// <param name="path">Such as <c>sinks[0]</c>.</param>
    /// <param name="origin">Where its parent is.</param>
    /// <param name="reading">What all sections share.</param>
    /// <param name="hasUserKeys">Whether its keys are names of the user's, such as columns, whose case counts.</param>
    public ConfigSection(Node? node, string path, string origin, Reading reading, bool hasUserKeys = false)
    {
        _path = path;
        _origin = node?.Origin ?? origin;
        _reading = reading;
        _takesAnyKey = hasUserKeys;
        _values = new(hasUserKeys ? StringComparer.Ordinal : StringComparer.OrdinalIgnoreCase);
        IsPresent = node is not null;
        if (node is { Members: null })
            reading.Problems.Add($"{_origin}: {(path.Length > 0 ? path : "the file")} must be an object, in braces.");
        foreach (var (key, value) in node?.Members ?? [])
        {
            if (!_values.TryAdd(key, value))
                reading.Problems.Add($"{value.Origin}: {PathOf(key)} is there twice. Remove one.");
        }
    }

    public override bool IsPresent { get; }

    public override IEnumerable<string> Keys => _values.Keys;

    public string Directory => _reading.Directory;

    /// <summary>What has been declared so far.</summary>
    public OrderedDictionary<string, Setting> Declared { get; } = [];

    public override bool Has(string key) => Raw(key) is { IsNull: false };

    /// <summary>A value as it was written, a JSON null too.</summary>
    public Node? Raw(string key) =>
        _values.GetValueOrDefault(key)
        ?? _values.FirstOrDefault(value => value.Value.IsFromEnvironment && EnvironmentOverrides.IsSame(key, value.Key)).Value;

    /// <summary>A key's first problem hides those that follow from it.</summary>
    public override void Problem(string key, string problem)
    {
        if (!_reading.IsOver && _faulty.Add(key))
            _reading.Problems.Add($"{Raw(key)?.Origin ?? _origin}: {PathOf(key)} {problem}.");
    }

    /// <summary>Logs that a secret cannot be read again. It does nothing while the configuration is first read.</summary>
    public void Warn(string key, string problem) => _reading.Logger.Notice($"{PathOf(key)} {problem}. Its last value is used.");

    /// <summary>Like <see cref="SettingsSection.Check"/>, for something that has a result.</summary>
    public T? Try<T>(string key, Func<T> parse)
    {
        T? result = default;
        Check(key, () => result = parse());
        return result;
    }

    public override void Require(string key, string example)
    {
        MarkRequired(key);
        if (!Has(key))
            Problem(key, $"is missing. Add it, as in \"{key}\": {example}");
    }

    public override ConfigSection OpenSection(string key, string meaning) =>
        Adopt(new Setting(key, SettingKind.Map, meaning), hasUserKeys: true);

    public override ConfigSection Section(string key) => Adopt(new Setting(key, SettingKind.Child), hasUserKeys: false);

    public override IReadOnlyList<ConfigSection> Sections(string key)
    {
        var list = Declare(new Setting(key, SettingKind.Children));
        if (list is { Items: null })
            Problem(key, "must be a list, in square brackets");
        var sections = Declared[key].Sections;
        if (sections.Count == 0)
        {
            var items = list?.Items ?? (_reading.DeclaresAll ? [new Node(_origin) { Members = [] }] : []);
            sections.AddRange(items.Select((item, index) => new ConfigSection(item, $"{PathOf(key)}[{index}]", _origin, _reading)));
        }

        return sections;
    }

    /// <summary>For an object of which it is not known what keys it may have.</summary>
    public void IgnoreOtherKeys() => _takesAnyKey = true;

    /// <summary>Reports each key that nothing has declared, here and in the nested objects.</summary>
    public void ReportUnknownKeys()
    {
        var known = Declared.Keys.Select(Raw).ToHashSet();
        foreach (var (key, _) in _values.Where(value => !_takesAnyKey && !known.Contains(value.Value)).Take(MostUnknownKeys))
        {
            var hint = Spelling.Nearest(key, Declared.Keys) is { } meant
                ? $"The nearest is \"{meant}\""
                : $"The settings here are: {string.Join(", ", Declared.Keys)}";
            Problem(key, $"is not a setting. {hint}");
        }

        foreach (var child in Declared.Values.SelectMany(setting => setting.Sections))
            child.ReportUnknownKeys();
    }

    private string PathOf(string key) => _path.Length > 0 ? $"{_path}.{key}" : key;

    private void MarkRequired(string key) => Declared[key].IsRequired = true;

    /// <summary>A section that is read again is the same one, with the texts that it last had.</summary>
    private ConfigSection Adopt(Setting setting, bool hasUserKeys)
    {
        var node = Declare(setting);
        var sections = Declared[setting.Key].Sections;
        if (sections.Count == 0)
            sections.Add(new ConfigSection(node, PathOf(setting.Key), _origin, _reading, hasUserKeys));
        return sections[0];
    }

    /// <summary>Returns the key's value. Null if it has none.</summary>
    private Node? Declare(Setting setting)
    {
        if (!_reading.IsOver)
            Declared.TryAdd(setting.Key, setting);
        return Has(setting.Key) ? Raw(setting.Key) : null;
    }
}
