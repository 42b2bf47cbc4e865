using System.Text;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>A connector's properties under Kafka Connect's names, and what has become of each. The report has no values, which may be secrets.</summary>
internal sealed partial class Connector
{
    private const string Unsupported = "unsupported", NotNeeded = "not needed";

    // Debezium Server's names for the same things.
    private static readonly (string Prefix, string Replacement)[] ServerNames =
    [
        ("debezium.source.", ""), ("debezium.sink.kafka.producer.", "producer.override."), ("debezium.format.key", "key.converter"), ("debezium.format.value", "value.converter"),
        ("debezium.transforms", "transforms"), ("debezium.predicates", "predicates"),
    ];

    private readonly OrderedDictionary<string, (string Name, string Value)> _properties = [];
    private readonly Dictionary<string, (string Fate, string Detail)> _fates = [];
    private readonly List<string> _notes = [];

    public IEnumerable<string> Keys => _properties.Keys;

    public static Connector Read(string path)
    {
        var connector = new Connector();
        var text = TextFile.Read(path, fallback: () =>
        {
            connector.Note("The file is not UTF-8, so it was read as ISO 8859-1, as Java reads properties. Check any name that is not ASCII.");
            return Encoding.Latin1;
        });
        foreach (var (name, value) in text.TrimStart() is ['{' or '[' or '/', ..] ? FromJson(Node.Parse(text, path)) : JavaProperties.Parse(text))
        {
            var (prefix, replacement) = Array.Find(ServerNames, known => name.StartsWith(known.Prefix, StringComparison.Ordinal));
            connector._properties[prefix is null ? name : replacement + name[prefix.Length..]] = (name, value.Trim());
        }

        if (connector.Peek("connector.class") is { } type ? !type.Contains("Postgres", StringComparison.OrdinalIgnoreCase) : connector.Peek("database.dbname") is null)
            throw new CdcException(CdcErrorKind.Configuration, $"{path} is not the configuration of Debezium's PostgreSQL connector. Its connector.class must be io.debezium.connector.postgresql.PostgresConnector.");
        return connector;
    }

    /// <summary>A value as cdc.json needs it: a reference to a variable stays one, and anything else is literal.</summary>
    public static string ToSetting(string value) => Variable().Match(value) is { Success: true } variable ? $"${{{variable.Groups["name"]}}}" : Placeholders.Escape(value);

    public static bool IsVariable(string value) => Variable().IsMatch(value);

    /// <summary>Null for one that is missing or empty.</summary>
    public string? Peek(string key) => _properties.GetValueOrDefault(key).Value is { Length: > 0 } value ? value : null;

    /// <summary>Reads a property that becomes the setting <paramref name="target"/>.</summary>
    public string? Map(string key, string target)
    {
        _fates[key] = ("mapped", $"to {target}");
        if (Peek(key) is { } value && value.Contains("${", StringComparison.Ordinal) && !IsVariable(value) && !key.EndsWith("replacement", StringComparison.Ordinal))
            Refuse(key, $"its placeholder cannot be resolved here. Put the value in {target}, where ${{NAME}} and ${{file:PATH}} work");
        return Peek(key);
    }

    public bool? Flag(string key, string target) => Choice(key, target, "true", "false") is { } flag ? flag == "true" : null;

    /// <summary>The one of <paramref name="choices"/> that the value is, whatever its case, hyphens and underscores.</summary>
    public string? Choice(string key, string target, params string[] choices)
    {
        var choice = Map(key, target) is { } value ? Array.Find(choices, choice => EnvironmentOverrides.IsSame(choice, value)) : null;
        if (choice is null && Peek(key) is not null)
            Refuse(key, $"{target} takes only {string.Join(", ", choices)}");
        return choice;
    }

    /// <summary>A list with commas between. In a regular expression, <c>\,</c> is a comma.</summary>
    public string[]? List(string key, string target) =>
        Map(key, target) is { } value ? [.. Comma().Split(value).Select(item => item.Trim().Replace(@"\,", ",", StringComparison.Ordinal)).Where(item => item.Length > 0)] : null;

    public void Refuse(string key, string reason) => _fates[key] = (Unsupported, reason);

    public void Dismiss(string key, string reason) => _fates[key] = (NotNeeded, reason);

    public bool IsSettled(string key) => _fates.ContainsKey(key);

    public void Note(string note) => _notes.Add(note);

    public IEnumerable<string> Report()
    {
        var fates = _properties.Select(property => (property.Value.Name, Outcome: _fates.GetValueOrDefault(property.Key, (Unsupported, "cdc has nothing like it")))).OrderBy(each => each.Outcome.Item1, StringComparer.Ordinal).ToList();
        var unsupported = fates.Count(each => each.Outcome.Item1 == Unsupported);
        return
        [
            .. fates.Select(each => $"{each.Outcome.Item1,-11}  {each.Name}: {each.Outcome.Item2}"),
            .. _notes.Select(note => $"note: {note}"),
            unsupported == 0 ? "Every property is accounted for." : $"WARNING: consumers may see a difference for the {unsupported} marked unsupported. Settle them before you switch.",
        ];
    }

    /// <summary>Connect's REST API wraps the properties in <c>config</c>, beside the name and the tasks.</summary>
    private static IEnumerable<(string, string)> FromJson(Node root) => (root.Members ?? [])
        .SelectMany(member => member is { Key: "config", Value.Members: { } inner } ? inner : [member])
        .Select(member => (member.Key, member.Value.Text ?? string.Join(',', member.Value.Items?.Select(item => item.Text) ?? [])));

    [GeneratedRegex(@"^\$\{(env:)?(?<name>[A-Za-z_][A-Za-z0-9_]*)\}$")]
    private static partial Regex Variable();

    [GeneratedRegex(@"(?<!\\),")]
    private static partial Regex Comma();
}
