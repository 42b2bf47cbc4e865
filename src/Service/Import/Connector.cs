using System.Text;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>
/// A connector's properties under Kafka Connect's names, and what the import did with each. The report leaves out the
/// values, because they may be secrets.
/// </summary>
internal sealed partial class Connector
{
    private const string Unsupported = "unsupported", NotNeeded = "not needed";

    // Debezium Server has the same properties under other prefixes.
    private static readonly (string Prefix, string Replacement)[] ServerNames =
    [
        ("debezium.source.", ""),
        ("debezium.sink.kafka.producer.", "producer.override."),
        ("debezium.format.key", "key.converter"),
        ("debezium.format.value", "value.converter"),
        ("debezium.transforms", "transforms"),
        ("debezium.predicates", "predicates"),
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
            connector.Note("The file is not UTF-8, so it was read as ISO 8859-1, as Java reads properties."
                + " Check any name that is not ASCII.");
            return Encoding.Latin1;
        });
        var isJson = text.TrimStart() is ['{' or '[' or '/', ..];
        var properties = isJson ? FromJson(Node.Parse(text, path)) : JavaProperties.Parse(text);
        foreach (var (name, value) in properties)
        {
            var (prefix, replacement) = Array.Find(ServerNames, known => name.StartsWith(known.Prefix, StringComparison.Ordinal));
            var key = prefix is null ? name : replacement + name[prefix.Length..];
            connector._properties[key] = (name, value.Trim());
        }

        var isPostgres = connector.Peek("connector.class") is { } type
            ? type.Contains("Postgres", StringComparison.OrdinalIgnoreCase)
            : connector.Peek("database.dbname") is not null;
        if (!isPostgres)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{path} is not the configuration of Debezium's PostgreSQL connector."
                + " Its connector.class must be io.debezium.connector.postgresql.PostgresConnector.");
        }

        return connector;
    }

    /// <summary>Converts a value for cdc.json: a reference to a variable stays a reference, and anything else is a literal.</summary>
    public static string ToSetting(string value) =>
        Variable().Match(value) is { Success: true } variable ? $"${{{variable.Groups["name"]}}}" : Placeholders.Escape(value);

    public static bool IsVariable(string value) => Variable().IsMatch(value);

    /// <summary>Reads a property without marking it as mapped. Returns null if it is missing or empty.</summary>
    public string? Peek(string key) => _properties.GetValueOrDefault(key).Value is { Length: > 0 } value ? value : null;

    /// <summary>Reads a property that becomes the setting <paramref name="target"/>.</summary>
    public string? Map(string key, string target)
    {
        _fates[key] = ("mapped", $"to {target}");
        var value = Peek(key);
        var hasUnknownPlaceholder = value is not null && value.Contains("${", StringComparison.Ordinal) && !IsVariable(value);
        if (hasUnknownPlaceholder && !key.EndsWith("replacement", StringComparison.Ordinal))
            Refuse(key, $"its placeholder cannot be resolved here. Put the value in {target}, where ${{NAME}} and ${{file:PATH}} work");
        return value;
    }

    public bool? Flag(string key, string target) => Choice(key, target, "true", "false") is { } flag ? flag == "true" : null;

    /// <summary>Returns the one of <paramref name="choices"/> that matches the value, ignoring case, hyphens and underscores.</summary>
    public string? Choice(string key, string target, params string[] choices)
    {
        var choice = Map(key, target) is { } value ? Array.Find(choices, choice => EnvironmentOverrides.IsSame(choice, value)) : null;
        if (choice is null && Peek(key) is not null)
            Refuse(key, $"{target} takes only {string.Join(", ", choices)}");
        return choice;
    }

    /// <summary>Reads a comma-separated list. A regular expression in it writes a comma of its own as <c>\,</c>.</summary>
    public string[]? List(string key, string target)
    {
        if (Map(key, target) is not { } value)
            return null;
        return Comma().Split(value)
            .Select(item => item.Trim().Replace(@"\,", ",", StringComparison.Ordinal))
            .Where(item => item.Length > 0)
            .ToArray();
    }

    public void Refuse(string key, string reason) => _fates[key] = (Unsupported, reason);

    public void Dismiss(string key, string reason) => _fates[key] = (NotNeeded, reason);

    public bool IsSettled(string key) => _fates.ContainsKey(key);

    public void Note(string note) => _notes.Add(note);

    public IEnumerable<string> Report()
    {
        var outcomes = _properties
            .Select(property => OutcomeOf(property.Key, property.Value.Name))
            .OrderBy(outcome => outcome.Fate, StringComparer.Ordinal)
            .ToList();
        var unsupported = outcomes.Count(outcome => outcome.Fate == Unsupported);
        var verdict = unsupported == 0
            ? "Every property is accounted for."
            : $"WARNING: consumers may see a difference for the {unsupported} marked unsupported. Settle them before you switch.";
        return
        [
            .. outcomes.Select(outcome => $"{outcome.Fate,-11}  {outcome.Name}: {outcome.Detail}"),
            .. _notes.Select(note => $"note: {note}"),
            verdict,
        ];

        (string Name, string Fate, string Detail) OutcomeOf(string key, string name)
        {
            var (fate, detail) = _fates.GetValueOrDefault(key, (Unsupported, "cdc has nothing like it"));
            return (name, fate, detail);
        }
    }

    /// <summary>Connect's REST API wraps the properties in <c>config</c>, beside the name and the tasks.</summary>
    private static IEnumerable<(string, string)> FromJson(Node root)
    {
        return (root.Members ?? [])
            .SelectMany(member => member is { Key: "config", Value.Members: { } inner } ? inner : [member])
            .Select(member => (member.Key, TextOf(member.Value)));

        static string TextOf(Node value) => value.Text ?? string.Join(',', value.Items?.Select(item => item.Text) ?? []);
    }

    [GeneratedRegex(@"^\$\{(env:)?(?<name>[A-Za-z_][A-Za-z0-9_]*)\}$")]
    private static partial Regex Variable();

    [GeneratedRegex(@"(?<!\\),")]
    private static partial Regex Comma();
}
