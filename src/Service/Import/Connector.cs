using System.Globalization;
using System.Text.RegularExpressions;
using CdcService.Configuration;

namespace CdcService.Import;

/// <summary>
/// A connector's properties under Kafka Connect's names, and what the import did with each. A property that nothing accounts
/// for is unsettled. The report leaves out the values, because they may be secrets.
/// </summary>
internal sealed partial class Connector
{
    public const string Mapped = "mapped";
    public const string NotNeeded = "not needed";
    public const string Unsettled = "unsettled";

    // Debezium Server has the same properties under other prefixes.
    private static readonly (string Prefix, string Replacement)[] ServerNames =
    [
        ("debezium.source.", ""),
        ("debezium.sink.kafka.producer.", "producer.override."),
        ("debezium.format.key", "key.converter"),
        ("debezium.format.value", "value.converter"),
        ("debezium.format.header", "header.converter"),
        ("debezium.transforms", "transforms"),
        ("debezium.predicates", "predicates"),
    ];

    private readonly OrderedDictionary<string, (string Name, string Value)> _properties = [];
    private readonly OrderedDictionary<string, (string Fate, string Detail)> _fates = [];
    private readonly List<string> _remarks = [];

    public Connector(IEnumerable<(string Name, string Value)> properties)
    {
        foreach (var (name, value) in properties)
        {
            var (prefix, replacement) = Array.Find(ServerNames, known => name.StartsWith(known.Prefix, StringComparison.Ordinal));
            var key = prefix is null ? name : replacement + name[prefix.Length..];
            _properties[key] = (name, value.Trim());
            IsOfServer |= prefix is not null;
        }
    }

    /// <summary>Whether the properties are Debezium Server's, which has no Connect worker behind it.</summary>
    public bool IsOfServer { get; }

    public bool IsPostgres => Peek("connector.class") is { } type
        ? type is "io.debezium.connector.postgresql.PostgresConnector" or "PostgresConnector" or "Postgres"
        : Peek("database.dbname") is not null;

    /// <summary>The outcome of each property, under the name that it has in its file.</summary>
    public List<(string Name, string Fate, string Detail)> Outcomes => [.. _properties.Keys.Union(_fates.Keys).Select(OutcomeOf)];

    public List<string> KeysUnder(string prefix) => [.. _properties.Keys.Where(key => key.StartsWith(prefix, StringComparison.Ordinal))];

    public bool Has(string key) => _properties.ContainsKey(key);

    /// <summary>Sets a property that comes from elsewhere. The report shows it as <paramref name="name"/>.</summary>
    public void Set(string key, string name, string value) => _properties[key] = (name, value.Trim());

    /// <summary>Takes a property out of use, and keeps it in the report.</summary>
    public void Retire(string key, string reason)
    {
        _properties.Remove(key, out var property);
        _properties[$"retired {key}"] = property;
        Dismiss($"retired {key}", reason);
    }

    /// <summary>Reads a property without accounting for it. Returns null if it is missing or empty.</summary>
    public string? Peek(string key) => _properties.GetValueOrDefault(key).Value is { Length: > 0 } value ? value : null;

    /// <summary>Reads a property that the import must understand. A reference in it is unsettled, since its value is not known.</summary>
    public string? Map(string key, string target)
    {
        Account(key, target);
        var value = Peek(key);
        if (value is null || !References.AreIn(value))
            return value;
        Block(key, $"its value is a reference, which cannot be resolved here. Write the value itself and import again, or set {target}");
        return null;
    }

    /// <summary>Reads a property that is copied as it is, and returns it as a text of cdc.json, in which references still work.</summary>
    public string? Text(string key, string target)
    {
        Account(key, target);
        return Peek(key) is { } value ? References.Convert(value, Note) : null;
    }

    /// <summary>Returns a reference for a secret: its own if it is one, and otherwise one to <paramref name="variable"/>.</summary>
    public string? Secret(string key, string target, string variable)
    {
        Account(key, target);
        return Peek(key) is { } value ? Hide(value, key, variable) : null;
    }

    /// <summary>Works like <see cref="Secret"/>, for a secret that is a part of the property <paramref name="key"/>.</summary>
    public string Hide(string secret, string key, string variable)
    {
        if (References.IsOne(secret))
            return References.Convert(secret, Note);
        Note($"The secret in {NameOf(key)} is not copied. Set the variable {variable}.");
        return $"${{{variable}}}";
    }

    public bool? Flag(string key, string target) => Choice(key, target, "true", "false") is { } flag ? flag == "true" : null;

    public int? Number(string key, string target, int least = 0, int most = int.MaxValue)
    {
        if (Map(key, target) is not { } text)
            return null;
        if (int.TryParse(text, NumberStyles.AllowLeadingSign, CultureInfo.InvariantCulture, out var number)
            && number >= least && number <= most)
        {
            return number;
        }

        Block(key, $"{target} takes a whole number from {least} to {most}");
        return null;
    }

    /// <summary>Returns the one of <paramref name="choices"/> that matches the value, ignoring case, hyphens and underscores.</summary>
    public string? Choice(string key, string target, params string[] choices)
    {
        if (Map(key, target) is not { } value)
            return null;
        var choice = Array.Find(choices, choice => EnvironmentOverrides.IsSame(choice, value));
        if (choice is null)
            Block(key, $"only these values can be imported: {string.Join(", ", choices)}. Set {target} yourself");
        return choice;
    }

    public string[]? List(string key, string target) =>
        Map(key, target)?.Split(',', StringSplitOptions.TrimEntries | StringSplitOptions.RemoveEmptyEntries);

    /// <summary>Reads a list of Java's regular expressions. One that would not mean the same here is left out, and unsettled.</summary>
    public List<string>? Expressions(string key, string target)
    {
        if (Map(key, target) is not { } value)
            return null;
        return [.. JavaRegex.Split(value).Select(expression => Translate(key, expression, target)).OfType<string>()];
    }

    public string? Translate(string key, string expression, string target)
    {
        var translated = JavaRegex.Translate(expression);
        if (translated is null)
            Block(key, $"one of its regular expressions is malformed, or has syntax that only Java knows. Write it anew in {target}");
        return translated;
    }

    /// <summary>Leaves a property for the user to settle. Nothing later undoes that, and the first reason is kept.</summary>
    public void Block(string key, string reason) => Settle(key, Unsettled, reason);

    public void Dismiss(string key, string reason)
    {
        if (Has(key))
            Settle(key, NotNeeded, reason);
    }

    public void Account(string key, string target)
    {
        if (Has(key))
            Settle(key, Mapped, $"to {target}");
    }

    public bool IsAccountedFor(string key) => _fates.ContainsKey(key);

    public void Note(string note) => _remarks.Add($"note: {note}");

    /// <summary>Reports a value that the properties do not give, and that the import had to assume.</summary>
    public void Guess(string guess) => _remarks.Add($"guess: {guess}");

    public IEnumerable<string> Report()
    {
        var outcomes = Outcomes;
        var unsettled = outcomes.Count(outcome => outcome.Fate == Unsettled);
        var verdict = unsettled == 0
            ? "Every property is accounted for."
            : $"The file refuses to run until you settle the {unsettled} marked unsettled, and remove them from its \"unsettled\".";
        var lines = outcomes
            .OrderBy(outcome => outcome.Fate, StringComparer.Ordinal)
            .Select(outcome => $"{outcome.Fate,-11}  {outcome.Name}: {outcome.Detail}");
        return [.. lines, .. _remarks.Distinct().OrderByDescending(remark => remark[0]), verdict];
    }

    private void Settle(string key, string fate, string detail)
    {
        if (_fates.GetValueOrDefault(key).Fate != Unsettled)
            _fates[key] = (fate, detail);
    }

    private (string Name, string Fate, string Detail) OutcomeOf(string key)
    {
        var (fate, detail) = _fates.GetValueOrDefault(key, (Unsettled, "cdc does not know this property, so it may change the records"));
        return (NameOf(key), fate, detail);
    }

    /// <summary>A hash's salt is a secret that is part of the property's name.</summary>
    private string NameOf(string key) => Salt().Replace(_properties.GetValueOrDefault(key).Name ?? key, "***");

    [GeneratedRegex(@"(?<=\.salt\.).+", RegexOptions.IgnoreCase | RegexOptions.Singleline)]
    private static partial Regex Salt();
}
