using System.Text;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Postgres;

/// <summary>Quotes names and texts, so that they stay names and texts in a statement.</summary>
internal static class Sql
{
    /// <summary>The most bytes that a name may have. The server would cut a longer one.</summary>
    public const int LongestName = 63;

    public static string Name(string name) => SqlName.Quote(name);

    public static string Name(string schema, string name) => SqlName.Quote(schema, name);

    public static string Name(Table table) => Name(table.Schema, table.Name);

    public static string Names(IEnumerable<string> names) => string.Join(", ", names.Select(Name));

    /// <summary>Returns the unquoted name under which something is set aside. The fallback stands in for a name that is too long.</summary>
    public static string OldName(string name, string fallback, int number)
    {
        const int LongestSuffix = 10;
        var stem = Encoding.UTF8.GetByteCount(name) + LongestSuffix <= LongestName ? name : fallback;
        return number == 1 ? $"{stem}_old" : $"{stem}_old{number}";
    }

    /// <summary>Every connection has <c>standard_conforming_strings</c> on, so a backslash needs no escape.</summary>
    public static string Text(string text) => $"'{text.Replace("'", "''", StringComparison.Ordinal)}'";
}
