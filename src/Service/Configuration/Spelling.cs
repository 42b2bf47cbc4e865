namespace CdcService.Configuration;

internal static class Spelling
{
    /// <summary>Finds the name that a mistyped one was most likely meant to be. Returns null if none is near enough.</summary>
    public static string? Nearest(string typed, IEnumerable<string> names)
    {
        if (typed.Length > 100)
            return null;

        var mostEdits = Math.Max(2, typed.Length / 3);
        return names
            .Select(name => (Name: name, Distance: Distance(typed.ToUpperInvariant(), name.ToUpperInvariant())))
            .Where(candidate => candidate.Distance <= mostEdits || ContainsTyped(candidate.Name))
            .OrderBy(candidate => candidate.Distance)
            .Select(candidate => candidate.Name)
            .FirstOrDefault();

        bool ContainsTyped(string name) => typed.Length > 3 && name.Contains(typed, StringComparison.OrdinalIgnoreCase);
    }

    /// <summary>Computes the Levenshtein distance, keeping only one row of its matrix at a time.</summary>
    private static int Distance(string left, string right)
    {
        var row = Enumerable.Range(0, right.Length + 1).ToArray();
        foreach (var letter in left)
        {
            var diagonal = row[0];
            row[0]++;
            for (var i = 1; i < row.Length; i++)
            {
                var above = row[i];
                var bySubstitution = diagonal + (letter == right[i - 1] ? 0 : 1);
                var byInsertionOrDeletion = Math.Min(above, row[i - 1]) + 1;
                row[i] = Math.Min(bySubstitution, byInsertionOrDeletion);
                diagonal = above;
            }
        }

        return row[^1];
    }
}
