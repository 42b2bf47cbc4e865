using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>The form of an application's keys, such as <c>product:{row.id}</c>. Values go in as PostgreSQL's text, unescaped.</summary>
internal sealed partial class KeyTemplate(string template)
{
    private const string RowPrefix = "{row.";

    private readonly string[] _parts = [.. Part().Matches(template).Select(part => part.Value)];

    public bool UsesKey => _parts.Contains("{key}");

    /// <summary>The columns that it names.</summary>
    public IEnumerable<string> Columns => _parts.Select(ColumnIn).OfType<string>();

    /// <summary>What is wrong with it, as the rest of a sentence whose subject is the template. Null if nothing is.</summary>
    public string? Problem
    {
        get
        {
            if (_parts.FirstOrDefault(part => !IsValue(part) && FixedText(part, "", "") is null) is { } unknown)
                return $"has {unknown}. Use {{schema}}, {{table}}, {{key}} or {{row.COLUMN}}, and double a brace that is part of the key";
            if (_parts.Length == 0 || IsValue(_parts[0]))
                return "does not begin with fixed text or a table's name, so a truncate would delete keys of every kind";
            return null;
        }
    }

    /// <summary>The key of a row. <paramref name="valueOf"/> gives a column's text.</summary>
    public string Expand(Table table, Func<string, string> valueOf)
    {
        return string.Concat(_parts.Select(part => FixedText(part, table.Schema, table.Name) ?? ValuesOf(part)));

        string ValuesOf(string part) =>
            ColumnIn(part) is { } name ? valueOf(name) : string.Join(':', table.KeyColumns.Select(column => valueOf(column.Name)));
    }

    /// <summary>The pattern for SCAN that matches the keys of all rows.</summary>
    public string PatternOf(Table table) =>
        string.Concat(_parts.Select(part => FixedText(part, table.Schema, table.Name) is { } text ? KeyText.Literally(text) : "*"));

    public override string ToString() => template;

    private static bool IsValue(string part) => part == "{key}" || ColumnIn(part) is not null;

    private static string? ColumnIn(string part) =>
        part.StartsWith(RowPrefix, StringComparison.Ordinal) && part.Length > RowPrefix.Length + 1 ? part[RowPrefix.Length..^1] : null;

    /// <summary>Returns null for a part that is not the same for all rows of a table.</summary>
    private static string? FixedText(string part, string schema, string table) => part switch
    {
        "{{" => "{",
        "}}" => "}",
        "{schema}" => schema,
        "{table}" => table,
        ['{' or '}', ..] => null,
        _ => part,
    };

    [GeneratedRegex(@"\{\{|\}\}|\{[^{}]*\}|[{}]|[^{}]+")]
    private static partial Regex Part();
}
