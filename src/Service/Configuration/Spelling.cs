namespace CdcService.Configuration;

internal static class Spelling
{
    /// <summary>The name that a mistyped one was most likely meant to be. Null when none is near.</summary>
    public static string? Nearest(string typed, IEnumerable<string> names) => typed.Length > 100 ? null : names
        .Select(name => (Name: name, Distance: Distance(typed.ToUpperInvariant(), name.ToUpperInvariant())))
        .Where(near => near.Distance <= Math.Max(2, typed.Length / 3) || (typed.Length > 3 && near.Name.Contains(typed, StringComparison.OrdinalIgnoreCase)))
        .OrderBy(near => near.Distance).FirstOrDefault().Name;

    /// <summary>Levenshtein's, a row at a time.</summary>
    private static int Distance(string left, string right)
    {
        var row = Enumerable.Range(0, right.Length + 1).ToArray();
        foreach (var letter in left)
        {
            var diagonal = row[0]++;
            for (var i = 1; i < row.Length; i++)
                (diagonal, row[i]) = (row[i], Math.Min(diagonal + (letter == right[i - 1] ? 0 : 1), Math.Min(row[i], row[i - 1]) + 1));
        }

        return row[^1];
    }
}
