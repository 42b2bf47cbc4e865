using System.Text;
using System.Text.Json;
using CdcService.Shared;

namespace CdcService.Sinks.Audit.Queries;

/// <summary>A key as a user writes it: a value, values or <c>name=value</c> pairs with commas between, or a JSON object.</summary>
internal sealed class KeyText(string text)
{
    private const int MostOrderedColumns = 5;

    private readonly Dictionary<string, string>? _named = NamedValues(text);

    /// <param name="table">The table as the user wrote it.</param>
    /// <param name="keyColumns">The key's columns in the log. Null if the log has no record of the table.</param>
    public static string WhyNotFound(string table, string[]? keyColumns) => keyColumns switch
    {
        null => $"The log has no record of the table {table}. Names match by exact case.",
        [] => $"{table} has no key, so its rows have no history of their own.",
        _ => $"The log has no record of that key. The key of {table} is ({string.Join(", ", keyColumns)}).",
    };

    public bool Matches(string[] columns, string?[] values)
    {
        if (string.Join(',', values) == text)
            return true;
        return _named?.Count == values.Length && columns.Select(name => _named.GetValueOrDefault(name)).SequenceEqual(values);
    }

    /// <summary>
    /// Every text of values with commas between that a matching key can have, since the order of named columns is not known. Null if
    /// there are too many.
    /// </summary>
    public string[]? Candidates()
    {
        if (_named?.Count > MostOrderedColumns)
            return null;
        return [text, .. _named is null ? [] : Orders([.. _named.Values])];

        static IEnumerable<string> Orders(string[] values) => values.Length <= 1
            ? values
            : values.SelectMany((first, at) => Orders([.. values[..at], .. values[(at + 1)..]]).Select(rest => $"{first},{rest}"));
    }

    private static Dictionary<string, string>? NamedValues(string text)
    {
        try
        {
            if (text.StartsWith('{'))
            {
                return JsonElement.Parse(Encoding.UTF8.GetBytes(text))
                    .EnumerateObject()
                    .ToDictionary(column => column.Name, column => JsonValues.TextOf(column.Value));
            }
        }
        catch (Exception e) when (e is JsonException or ArgumentException or InvalidOperationException)
        {
            // It is a text key that starts with a brace.
        }

        var pairs = text.Split(',').Select(pair => pair.Split('=', 2)).ToList();
        if (!pairs.TrueForAll(pair => pair.Length == 2))
            return null;
        return pairs
            .DistinctBy(pair => pair[0].Trim())
            .ToDictionary(pair => pair[0].Trim(), pair => pair[1]);
    }
}
