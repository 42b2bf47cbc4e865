using CdcService.Replication;
using CdcService.Replication.Monitoring;

namespace CdcService.Configuration;

/// <summary>
/// One JSON object of the configuration. Problems are collected rather than thrown, so that all are reported at once. No
/// problem quotes a value, because it may be a secret. This part of the class handles the keys and the nested objects.
/// </summary>
internal sealed partial class ConfigSection : SettingsSection
{
    private const int MostUnknownKeys = 100;

    private readonly OrderedDictionary<string, Node> _values;
    private readonly HashSet<string> _faulty = [];
    private readonly string _path;
    private readonly string _origin;
    private readonly Reading _reading;
    private readonly HashSet<string> _skipped = [];
    private bool _takesAnyKey;
    private bool _isRequiredTextUnknown;

    /// <param name="node">The object, or null if the configuration leaves it out.</param>
    /// <param name="path">The object's path in messages, such as <c>sinks[0]</c>.</param>
    /// <param name="origin">Where its parent was written. Messages point there if the object is left out.</param>
    /// <param name="reading">What all sections of this configuration share.</param>
    /// <param name="hasUserKeys">Whether the user chooses its keys, such as column names. Such keys are case-sensitive.</param>
    public ConfigSection(Node? node, string path, string origin, Reading reading, bool hasUserKeys = false)
    {
        _path = path;
        _origin = node?.Origin ?? origin;
        _reading = reading;
        _takesAnyKey = hasUserKeys;
        _values = new(hasUserKeys ? StringComparer.Ordinal : StringComparer.OrdinalIgnoreCase);
        IsPresent = node is not null;
        if (node is { Members: null })
        {
            var subject = path.Length > 0 ? path : "the file";
            reading.Problems.Add($"{_origin}: {subject} must be an object, in braces.");
        }

        foreach (var (key, value) in node?.Members ?? [])
        {
            if (!_values.TryAdd(key, value))
                reading.Problems.Add($"{value.Origin}: {PathOf(key)} is there twice. Remove one.");
        }
    }

    public override bool IsPresent { get; }

    public override IEnumerable<string> Keys => _values.Keys;

    public string Directory => _reading.Directory;

    /// <inheritdoc cref="Reading.DeclaresAll"/>
    public bool DeclaresAll => _reading.DeclaresAll;

    /// <summary>The settings that have been declared so far, by key. Reading a key declares it.</summary>
    public OrderedDictionary<string, Setting> Declared { get; } = [];

    public override bool Has(string key) => Raw(key) is { IsNull: false };

    /// <summary>Returns a key's value as it was written, even if that is a JSON null. This does not declare the key.</summary>
    public Node? Raw(string key)
    {
        if (_values.TryGetValue(key, out var written))
            return written;

        // A key that only a variable gives is spelled as in the variable's name, such as BATCH_SIZE for batchSize.
        return _values
            .FirstOrDefault(entry => entry.Value.IsFromEnvironment && EnvironmentOverrides.IsSame(key, entry.Key))
            .Value;
    }

    /// <summary>Whether the reading must run no secret command and ask no server.</summary>
    public bool IsOffline => _reading.Offline is not null;

    public override void Problem(string key, string problem)
    {
        // The default of a key that is left out may follow from a value that is unknown, as a region follows from a host's name.
        if (!_isRequiredTextUnknown || Raw(key) is not null)
            Record(key, problem);
    }

    /// <summary>Logs that a secret cannot be read again. It does nothing while the configuration is first read.</summary>
    public void Warn(string key, string problem) => _reading.Logger.Notice($"{PathOf(key)} {problem}. Its last value is used.");

    /// <summary>Works like <see cref="SettingsSection.Check"/>, but returns the function's result, or the default if it failed.</summary>
    public T? Try<T>(string key, Func<T> parse)
    {
        T? result = default;
        Check(key, () => result = parse());
        return result;
    }

    public override void Require(string key, string example)
    {
        MarkRequired(key);
        Declared[key].Example ??= example;
        if (!Has(key))
            Record(key, $"is missing. Add it, as in \"{key}\": {example}");
    }

    public override void Suggest(string key, string example, bool asComment = false)
    {
        Declared[key].Example = example;
        Declared[key].IsHint = asComment;
    }

    public override ConfigSection OpenSection(string key, string meaning) =>
        Adopt(new Setting(key, SettingKind.Map, meaning), hasUserKeys: true);

    public override ConfigSection Section(string key) => Adopt(new Setting(key, SettingKind.Child), hasUserKeys: false);

    public override IReadOnlyList<ConfigSection> Sections(string key) => Sections(new Setting(key, SettingKind.Children));

    /// <summary>A list of objects that have the same settings as this one.</summary>
    public IReadOnlyList<ConfigSection> SectionsLikeThis(string key, string meaning) =>
        Sections(new Setting(key, SettingKind.Tree, meaning));

    private List<ConfigSection> Sections(Setting setting)
    {
        var key = setting.Key;
        var list = Declare(setting);
        if (list is { Items: null })
            Problem(key, "must be a list, in square brackets");
        var sections = Declared[key].Sections;
        if (sections.Count == 0)
        {
            var items = list?.Items ?? [];
            if (list?.Items is null && _reading.DeclaresAll && setting.Kind == SettingKind.Children)
                items = [new Node(_origin) { Members = [] }];
            for (var index = 0; index < items.Count; index++)
                sections.Add(new ConfigSection(items[index], $"{PathOf(key)}[{index}]", _origin, _reading));
        }

        return sections;
    }

    /// <summary>Turns off the report of unknown keys, for an object whose valid keys are not known.</summary>
    public void IgnoreOtherKeys() => _takesAnyKey = true;

    /// <summary>Reports each key that nothing has declared, here and in the nested objects.</summary>
    public void ReportUnknownKeys()
    {
        var known = Declared.Keys.Select(Raw).ToHashSet();
        var unknown = _values
            .Where(entry => !_takesAnyKey && !known.Contains(entry.Value))
            .Take(MostUnknownKeys);
        foreach (var (key, _) in unknown)
        {
            var hint = Spelling.Nearest(key, Declared.Keys) is { } meant
                ? $"The nearest is \"{meant}\""
                : $"The settings here are: {string.Join(", ", Declared.Keys)}";
            Problem(key, $"is not a setting. {hint}");
        }

        foreach (var child in Declared.Values.SelectMany(setting => setting.Sections))
            child.ReportUnknownKeys();
    }

    /// <summary>Records only the first problem of each key, because the later ones follow from it.</summary>
    private void Record(string key, string problem)
    {
        if (!_reading.IsOver && !_skipped.Contains(key) && _faulty.Add(key))
            _reading.Problems.Add(Sentence(key, problem));
    }

    /// <summary>Notes that an offline reading does not know a key's value, and so cannot find fault with it.</summary>
    private void Skip(string key, string reason)
    {
        if (_skipped.Add(key))
            _reading.Offline!.Skipped.Add(Sentence(key, reason));
    }

    private string Sentence(string key, string predicate) => $"{Raw(key)?.Origin ?? _origin}: {PathOf(key)} {predicate}.";

    private string PathOf(string key) => _path.Length > 0 ? $"{_path}.{key}" : key;

    private void MarkRequired(string key) => Declared[key].IsRequired = true;

    /// <summary>
    /// Declares a nested object and returns its section. A later call returns the same section, which still knows the last
    /// text of each of its secrets.
    /// </summary>
    private ConfigSection Adopt(Setting setting, bool hasUserKeys)
    {
        var node = Declare(setting);
        var sections = Declared[setting.Key].Sections;
        if (sections.Count == 0)
            sections.Add(new ConfigSection(node, PathOf(setting.Key), _origin, _reading, hasUserKeys));
        return sections[0];
    }

    /// <summary>Records that the setting exists, and returns its value, or null if it has none.</summary>
    private Node? Declare(Setting setting)
    {
        if (!_reading.IsOver)
            Declared.TryAdd(setting.Key, setting);
        return Has(setting.Key) ? Raw(setting.Key) : null;
    }
}
