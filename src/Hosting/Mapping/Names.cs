using System.ComponentModel.DataAnnotations.Schema;
using System.Reflection;
using System.Runtime.Serialization;
using System.Text.Json.Serialization;
using NpgsqlTypes;

namespace CdcService.Hosting.Mapping;

/// <summary>Matches .NET names to those of columns, labels and JSON members.</summary>
internal static class Names
{
    public static bool AreAlike(string left, string right) => Normalize(left).SequenceEqual(Normalize(right));

    /// <summary>Finds the names that fit best: the same, else the same in another case, else those that are alike.</summary>
    public static List<T> Closest<T>(IReadOnlyCollection<T> candidates, Func<T, string> nameOf, string name)
    {
        Func<string, bool>[] tests =
        [
            other => other == name,
            other => other.Equals(name, StringComparison.OrdinalIgnoreCase),
            other => AreAlike(other, name),
        ];
        var matches = tests.Select(fits => candidates.Where(candidate => fits(nameOf(candidate))).ToList());
        return matches.FirstOrDefault(found => found.Count > 0) ?? [];
    }

    /// <summary>The name in the database that an attribute gives a member, if one does.</summary>
    public static string? Declared(MemberInfo? member) =>
        member?.GetCustomAttribute<ColumnAttribute>()?.Name
        ?? member?.GetCustomAttribute<PgNameAttribute>()?.PgName
        ?? member?.GetCustomAttribute<EnumMemberAttribute>()?.Value
        ?? member?.GetCustomAttribute<JsonStringEnumMemberNameAttribute>()?.Name;

    private static IEnumerable<char> Normalize(string name) => name.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant);
}
