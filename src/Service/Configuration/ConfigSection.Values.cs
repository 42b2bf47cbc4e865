using System.Collections.Concurrent;
using System.Diagnostics.CodeAnalysis;
using System.Globalization;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Configuration;

// This part of the class reads single values and lists, and converts them to their types.
internal sealed partial class ConfigSection
{
    private readonly ConcurrentDictionary<Node, string> _lastTexts = [];

    [return: NotNullIfNotNull(nameof(otherwise))]
    public override string? Text(string key, string meaning, string? otherwise = null) =>
        TextOf(new Setting(key, SettingKind.Text, meaning, otherwise)) ?? otherwise;

    public override string RequiredText(string key, string meaning, string example)
    {
        var text = Text(key, meaning);
        MarkRequired(key);
        if (IsPresent)
            Require(key, $"\"{example}\"");
        if (!_skipped.Contains(key))
            return text ?? "";

        _isRequiredTextUnknown = true;
        return text ?? example;
    }

    [return: NotNullIfNotNull(nameof(otherwise))]
    public override string? FullPath(string key, string meaning, string? otherwise = null)
    {
        var setting = new Setting(key, SettingKind.Text, meaning, otherwise) { IsPath = true };
        var path = Parse(setting, ValidPath, "a path") ?? otherwise;
        return path is null ? null : _reading.PathOf(path);

        static string? ValidPath(string text) => text.Length == 0 || text.Contains('\0') ? null : text;
    }

    public override bool Flag(string key, string meaning, bool otherwise = false)
    {
        var setting = new Setting(key, SettingKind.Flag, meaning, otherwise ? "true" : "false");
        return Parse<bool?>(setting, text => bool.TryParse(text, out var flag) ? flag : null, "true or false") ?? otherwise;
    }

    [return: NotNullIfNotNull(nameof(otherwise))]
    public override int? Number(string key, string meaning, int? otherwise = null, int least = 0, int most = int.MaxValue)
    {
        var setting = new Setting(key, SettingKind.Number, meaning, otherwise?.ToString(CultureInfo.InvariantCulture));
        var range = most < int.MaxValue ? $"from {least} to {most}" : $"from {least} on";
        return Parse(setting, WholeNumber, $"a whole number {range}") ?? otherwise;

        int? WholeNumber(string text)
        {
            var isNumber = decimal.TryParse(text, NumberStyles.Float, CultureInfo.InvariantCulture, out var number);
            return isNumber && number % 1 == 0 && number >= least && number <= most ? (int)number : null;
        }
    }

    public override TimeSpan Duration(string key, string meaning, TimeSpan otherwise)
    {
        var setting = new Setting(key, SettingKind.Duration, meaning, Units.Write(otherwise));
        return Parse(setting, Units.Duration, "a duration of up to 24 days, such as \"30s\" or \"5min\"") ?? otherwise;
    }

    public override long Size(string key, string meaning, long otherwise)
    {
        var setting = new Setting(key, SettingKind.Size, meaning, Units.Write(otherwise));
        return Parse(setting, Units.Size, "a size, such as \"512KB\" or \"16MB\"") ?? otherwise;
    }

    public override T Choice<T>(string key, string meaning, T otherwise = default)
    {
        var name = OneOf(key, meaning, NamesOf<T>(), CamelCase(otherwise.ToString()));
        return Enum.Parse<T>(name, ignoreCase: true);
    }

    [return: NotNullIfNotNull(nameof(otherwise))]
    public string? OneOf(string key, string meaning, string[] choices, string? otherwise = null)
    {
        var text = TextOf(new Setting(key, SettingKind.Choice, meaning, otherwise) { Choices = choices });
        if (text is null)
            return otherwise;
        return Choose(key, text, choices) ?? otherwise;
    }

    /// <summary>Reads a list of an enum's members, by their names. Returns null if the key has no value.</summary>
    public List<T>? Choices<T>(string key, string meaning)
        where T : struct, Enum
    {
        var names = NamesOf<T>();
        return ListOf(new Setting(key, SettingKind.Choices, meaning) { Choices = names })
            ?.Select(text => Choose(key, text, names))
            .OfType<string>()
            .Select(name => Enum.Parse<T>(name, ignoreCase: true))
            .ToList();
    }

    [return: NotNullIfNotNull(nameof(otherwise))]
    public override IReadOnlyList<string>? List(string key, string meaning, IReadOnlyList<string>? otherwise = null) =>
        ListOf(new Setting(key, SettingKind.List, meaning, otherwise is null ? null : string.Join(", ", otherwise))) ?? otherwise;

    [return: NotNullIfNotNull(nameof(otherwise))]
    public override IReadOnlyList<string>? Tables(string key, string meaning, IReadOnlyList<string>? otherwise = null)
    {
        var patterns = List(key, meaning, otherwise);
        if (patterns is null)
            return otherwise;
        var areValid = Check(key, () => _ = new TableFilter(patterns));
        return areValid ? patterns : otherwise;
    }

    public override Dictionary<string, string> Map(string key, string meaning, char separator = '_')
    {
        var map = OpenSection(key, meaning);
        return map._values.ToDictionary(
            entry => NameOf(entry.Key, entry.Value),
            entry => map.Text(entry.Key, meaning) ?? "");

        // A key in capitals that comes from a variable's name is converted, so SASL_PASSWORD can stand for sasl.password.
        string NameOf(string written, Node value)
        {
            var isVariableName = value.IsFromEnvironment && !written.Any(char.IsLower);
            return isVariableName ? written.ToLowerInvariant().Replace('_', separator) : written;
        }
    }

    public override string? Json(string key, string meaning)
    {
        if (Declare(new Setting(key, SettingKind.Map, meaning)) is not { } root)
            return null;
        if (root.Members is not null)
            return JsonOf(root);
        Problem(key, "must be an object, in braces");
        return null;

        string JsonOf(Node node) => node switch
        {
            { Members: { } members } => $"{{{string.Join(',', members.Select(member => $"{Quote(member.Key)}:{JsonOf(member.Value)}"))}}}",
            { Items: { } items } => $"[{string.Join(',', items.Select(JsonOf))}]",
            { Text: null } => "null",
            { IsUnquoted: true } => node.Text,
            _ => Quote(TextOf(key, node) ?? ""),
        };

        static string Quote(string text) => $"\"{JsonEncodedText.Encode(text)}\"";
    }

    /// <summary>
    /// Returns a value's text, with its <c>${…}</c> references filled in. If a reference can no longer be read, it returns the
    /// last text that was complete.
    /// </summary>
    public string? TextOf(string key, Node value)
    {
        if (value.Text is null)
        {
            Problem(key, "must be text, in double quotes");
            return null;
        }

        if (_reading.Offline is { } offline)
            return OfflineTextOf(key, value.Text, offline);

        var isWhole = true;
        var text = Placeholders.Expand(value.Text, _reading, problem =>
        {
            isWhole = false;
            Problem(key, problem);
            Warn(key, problem);
        });
        if (isWhole)
            _lastTexts[value] = text;
        return _lastTexts.GetValueOrDefault(value, text);
    }

    private string? OfflineTextOf(string key, string written, OfflineReading offline)
    {
        string? reason = null;
        var text = Placeholders.Expand(written, _reading, problem => Problem(key, problem), unknown => reason ??= unknown);
        if (reason is null)
            return text;

        // Such a setting decides what the others mean, so no answer about them could be trusted without it.
        if (Declared.GetValueOrDefault(key)?.Kind is SettingKind.Flag or SettingKind.Choice or SettingKind.Choices)
        {
            Problem(key, $"{reason}. The check needs this value, because it can change what other settings mean");
            return null;
        }

        Skip(key, reason);
        return offline.UsesStandIns ? text : null;
    }

    private static string[] NamesOf<T>()
        where T : struct, Enum => Array.ConvertAll(Enum.GetNames<T>(), CamelCase);

    private static string CamelCase(string name) => char.ToLowerInvariant(name[0]) + name[1..];

    private string? TextOf(Setting setting) => Declare(setting) is { } value ? TextOf(setting.Key, value) : null;

    private string? Choose(string key, string text, string[] choices)
    {
        if (Array.Find(choices, choice => EnvironmentOverrides.IsSame(choice, text)) is { } chosen)
            return chosen;
        var hint = Spelling.Nearest(text, choices) is { } meant ? $". The nearest is \"{meant}\"" : "";
        Problem(key, $"must be one of: {string.Join(", ", choices)}{hint}");
        return null;
    }

    /// <summary>Reads a list. A single text counts as a list of one, except in a variable, where commas separate the entries.</summary>
    private List<string>? ListOf(Setting setting)
    {
        var value = Declare(setting);
        if (value?.Items is { } items)
            return [.. items.Select(item => TextOf(setting.Key, item)).OfType<string>()];
        if (value is null || TextOf(setting.Key, value) is not { } text)
            return null;
        return value.IsFromEnvironment ? [.. text.Split(',', StringSplitOptions.TrimEntries)] : [text];
    }

    /// <summary>Reads a setting and converts it. If <paramref name="parse"/> returns null, the value is reported as wrong.</summary>
    private T? Parse<T>(Setting setting, Func<string, T?> parse, string expected)
    {
        if (TextOf(setting) is not { } text)
            return default;
        var value = parse(text.Trim());
        if (value is null)
            Problem(setting.Key, $"must be {expected}");
        return value;
    }
}
