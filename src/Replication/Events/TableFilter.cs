using System.Text.RegularExpressions;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;

namespace CdcService.Replication;

/// <summary>
/// A list of <c>schema.table</c> patterns. Names match by exact case, <c>*</c> matches any run of characters, a name
/// in double quotes is literal, and a pattern without a schema means <c>public</c>. A pattern between slashes is a regular
/// expression, which must match the whole of <c>schema.table</c> and ignores case. A pattern that starts with <c>!</c>
/// excludes the tables that it matches.
/// </summary>
/// <exception cref="CdcException">A pattern is malformed.</exception>
public sealed partial class TableFilter(IEnumerable<string> patterns)
{
    private const int LongestPattern = 300;

    private readonly Pattern[] _patterns = [.. patterns.Select(Parse)];

    /// <summary>Whether a pattern includes the table, and none excludes it.</summary>
    public bool Matches(string schema, string table) =>
        _patterns.Any(pattern => !pattern.Excludes && pattern.Matches(schema, table))
        && !_patterns.Any(pattern => pattern.Excludes && pattern.Matches(schema, table));

    /// <summary>
    /// Matches a table that may have been renamed. One that was excluded by its exact name stays excluded, until a pattern
    /// includes it by its exact new name. An exclusion with a star, such as one for scratch tables, is about names and not
    /// about a particular table, so it applies only to the present name.
    /// </summary>
    internal bool Matches(string schema, string table, IEnumerable<TableName> formerNames) =>
        Matches(schema, table) && (!formerNames.Any(ExcludesByName) || Names(schema, table));

    internal bool ExcludesByName(TableName name) =>
        _patterns.Any(pattern => pattern is { Excludes: true, IsLiteral: true } && pattern.Matches(name.Schema, name.Name));

    /// <summary>Whether a pattern includes the table by its name, and not by a wildcard.</summary>
    internal bool Names(string schema, string table) =>
        _patterns.Any(pattern => pattern is { Excludes: false, IsLiteral: true } && pattern.Matches(schema, table));

    /// <summary>The including patterns that match none of these tables.</summary>
    internal IEnumerable<string> Unmatched(IEnumerable<(string Schema, string Name)> tables) =>
        Unmatched(tables, pattern => !pattern.Excludes);

    /// <summary>The patterns that exclude a table by a name that none of these tables has.</summary>
    internal IEnumerable<string> UnmatchedExclusions(IEnumerable<(string Schema, string Name)> tables) =>
        Unmatched(tables, pattern => pattern is { Excludes: true, IsLiteral: true });

    /// <summary>
    /// Writes <see cref="Matches(string, string)"/> as a SQL condition on two SQL expressions, which give the schema's and
    /// the table's name. The server's regular expressions differ from those of .NET, so only plain ones are translated.
    /// Where any other would decide the result, the result is <paramref name="ifUnsure"/>.
    /// </summary>
    internal string ToSql(string schema, string table, bool ifUnsure)
    {
        return $"({Any(excludes: false)}) and not ({Any(excludes: true)})";

        string Any(bool excludes)
        {
            var conditions = _patterns
                .Where(pattern => pattern.Excludes == excludes)
                .Select(Condition)
                .DefaultIfEmpty("false");
            return string.Join(" or ", conditions);
        }

        string Condition(Pattern pattern)
        {
            if (pattern.Expression is null)
                return $"({schema} like {Like(pattern.Schema)} and {table} like {Like(pattern.Table)})";

            var expression = pattern.Text[1..^1];
            if (PlainExpression().IsMatch(expression))
            {
                var anchored = Sql.Literal($"^(?:{expression})$");
                return $"({schema} || '.' || {table}) collate \"default\" ~* {anchored}";
            }

            // The exclusions are negated as a whole, so an exclusion needs the opposite of the wanted result.
            var countsAsMatch = pattern.Excludes != ifUnsure;
            return countsAsMatch ? "true" : "false";
        }

        static string Like(string[] pieces)
        {
            var escaped = pieces.Select(piece => LikeSpecials().Replace(piece, @"\$0"));
            return Sql.Literal(string.Join('%', escaped));
        }
    }

    private IEnumerable<string> Unmatched(IEnumerable<(string Schema, string Name)> tables, Func<Pattern, bool> isChecked) =>
        _patterns
            .Where(pattern => isChecked(pattern) && !tables.Any(table => pattern.Matches(table.Schema, table.Name)))
            .Select(pattern => pattern.Text);

    private static Pattern Parse(string text)
    {
        if (text is ['!', not '!', ..])
            return Parse(text[1..]) with { Excludes = true };
        if (text is ['/', .. var expression, '/'])
            return new Pattern(text, [], []) { Expression = Compile(expression) };

        var names = text.Length <= LongestPattern ? Syntax().Match(text).Groups["name"].Captures : null;
        if (names is not { Count: > 0 })
        {
            var shown = text[..Math.Min(text.Length, LongestPattern)];
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"\"{shown}\" is not a table pattern. "
                + "Write schema.table, with * for any characters, and double quotes around a name that has a dot.");
        }

        var schema = names.Count == 2 ? Pieces(names[0].Value) : ["public"];
        var table = Pieces(names[^1].Value);
        return new Pattern(text, schema, table);

        static string[] Pieces(string name)
        {
            var isQuoted = name[0] == '"';
            return isQuoted ? [name[1..^1].Replace("\"\"", "\"", StringComparison.Ordinal)] : name.Split('*');
        }
    }

    private static Regex Compile(string expression)
    {
        try
        {
            var options = RegexOptions.IgnoreCase | RegexOptions.CultureInvariant | RegexOptions.NonBacktracking;
            return new Regex($@"\A(?:{expression})\z", options);
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"/{expression}/ is not a regular expression, or has a lookaround or backreference. "
                + "To leave tables out, add a pattern that starts with !.",
                e);
        }
    }

    [GeneratedRegex("""^(?<name>"([^"]|"")+"|[^".]+)(\.(?<name>"([^"]|"")+"|[^".]+))?\z""")]
    private static partial Regex Syntax();

    [GeneratedRegex(@"^([A-Za-z0-9_.*+|)^$]|\((?!\?)|\?|\\[.d]|\[[A-Za-z0-9_-]+\])*\z")]
    private static partial Regex PlainExpression();

    [GeneratedRegex(@"[\\%_]")]
    private static partial Regex LikeSpecials();

    /// <summary>
    /// One parsed pattern. The schema's and the table's name are each held as the pieces between their stars, so a name
    /// without a star has one piece. A regular expression has no pieces.
    /// </summary>
    private sealed record Pattern(string Text, string[] Schema, string[] Table)
    {
        public bool Excludes { get; init; }

        public Regex? Expression { get; init; }

        public bool IsLiteral => Table.Length == 1;

        public bool Matches(string schema, string table) =>
            Expression?.IsMatch($"{schema}.{table}") ?? (Matches(Schema, schema) && Matches(Table, table));

        private static bool Matches(string[] pieces, ReadOnlySpan<char> name)
        {
            if (!name.StartsWith(pieces[0]))
                return false;
            name = name[pieces[0].Length..];
            if (pieces.Length == 1)
                return name.IsEmpty;
            foreach (var piece in pieces.AsSpan(1..^1))
            {
                var index = name.IndexOf(piece);
                if (index < 0)
                    return false;
                name = name[(index + piece.Length)..];
            }

            return name.EndsWith(pieces[^1]);
        }
    }
}
