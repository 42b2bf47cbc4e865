using System.Text.RegularExpressions;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;

namespace CdcService.Replication;

/// <summary>
/// A list of <c>schema.table</c> patterns. Names match by exact case, <c>*</c> matches any run of characters, a name
/// in double quotes is literal, and a pattern without a schema means <c>public</c>. Between slashes stands a regular
/// expression for the whole of <c>schema.table</c> in any case. After <c>!</c> a pattern excludes.
/// </summary>
/// <exception cref="CdcException">A pattern is malformed.</exception>
public sealed partial class TableFilter(IEnumerable<string> patterns)
{
    private readonly Pattern[] _patterns = [.. patterns.Select(Parse)];

    /// <summary>Whether a pattern includes the table, and none excludes it.</summary>
    public bool Matches(string schema, string table) =>
        _patterns.Any(pattern => !pattern.Excludes && pattern.Matches(schema, table)) && !_patterns.Any(pattern => pattern.Excludes && pattern.Matches(schema, table));

    /// <summary>
    /// A table that was excluded by its own name stays excluded when it is renamed, until a pattern includes it by its new
    /// one. An exclusion with a star is about names, as for scratch tables, and does not follow.
    /// </summary>
    internal bool Matches(string schema, string table, IEnumerable<TableName> formerNames) =>
        Matches(schema, table) && (!formerNames.Any(ExcludesByName) || Names(schema, table));

    internal bool ExcludesByName(TableName name) => _patterns.Any(pattern => pattern is { Excludes: true, IsLiteral: true } && pattern.Matches(name.Schema, name.Name));

    /// <summary>Whether a pattern includes the table by its name, and not by a wildcard.</summary>
    internal bool Names(string schema, string table) => _patterns.Any(pattern => pattern is { Excludes: false, IsLiteral: true } && pattern.Matches(schema, table));

    /// <summary>The patterns that include, and match none of these tables.</summary>
    internal IEnumerable<string> Unmatched(IEnumerable<(string Schema, string Name)> tables) => Unmatched(tables, pattern => !pattern.Excludes);

    /// <summary>The patterns that exclude a table by a name that none of these has.</summary>
    internal IEnumerable<string> UnmatchedExclusions(IEnumerable<(string Schema, string Name)> tables) => Unmatched(tables, pattern => pattern is { Excludes: true, IsLiteral: true });

    /// <summary>
    /// <see cref="Matches(string, string)"/> as a SQL condition on two texts. The server's regular expressions differ from
    /// ours, so where one that is not plain would decide, the answer is <paramref name="ifUnsure"/>.
    /// </summary>
    internal string ToSql(string schema, string table, bool ifUnsure)
    {
        return $"({Any(excludes: false)}) and not ({Any(excludes: true)})";

        string Any(bool excludes) => string.Join(" or ", _patterns.Where(pattern => pattern.Excludes == excludes).Select(Condition).DefaultIfEmpty("false"));

        string Condition(Pattern pattern) =>
            pattern.Expression is null ? $"({schema} like {Like(pattern.Schema)} and {table} like {Like(pattern.Table)})"
            : PlainExpression().IsMatch(pattern.Text[1..^1]) ? $"({schema} || '.' || {table}) collate \"default\" ~* {Sql.Literal($"^(?:{pattern.Text[1..^1]})$")}"
            : pattern.Excludes != ifUnsure ? "true" : "false";

        static string Like(string[] pieces) => Sql.Literal(string.Join('%', pieces.Select(piece => LikeSpecials().Replace(piece, @"\$0"))));
    }

    private IEnumerable<string> Unmatched(IEnumerable<(string Schema, string Name)> tables, Func<Pattern, bool> isChecked) =>
        _patterns.Where(pattern => isChecked(pattern) && !tables.Any(table => pattern.Matches(table.Schema, table.Name))).Select(pattern => pattern.Text);

    private static Pattern Parse(string text)
    {
        if (text is ['!', not '!', ..])
            return Parse(text[1..]) with { Excludes = true };
        if (text is ['/', .. var expression, '/'])
            return new Pattern(text, [], []) { Expression = Compile(expression) };
        var names = text.Length <= 300 ? Syntax().Match(text).Groups["name"].Captures : null;
        if (names is not { Count: > 0 })
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"\"{text[..Math.Min(text.Length, 300)]}\" is not a table pattern. Write schema.table, with * for any characters, and double quotes around a name that has a dot.");
        }

        return new Pattern(text, names.Count == 2 ? Pieces(names[0].Value) : ["public"], Pieces(names[^1].Value));

        static string[] Pieces(string name) => name[0] == '"' ? [name[1..^1].Replace("\"\"", "\"", StringComparison.Ordinal)] : name.Split('*');
    }

    private static Regex Compile(string expression)
    {
        try
        {
            return new Regex($@"\A(?:{expression})\z", RegexOptions.IgnoreCase | RegexOptions.CultureInvariant | RegexOptions.NonBacktracking);
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"/{expression}/ is not a regular expression, or has a lookaround or backreference. To leave tables out, add a pattern that starts with !.", e);
        }
    }

    [GeneratedRegex("""^(?<name>"([^"]|"")+"|[^".]+)(\.(?<name>"([^"]|"")+"|[^".]+))?\z""")]
    private static partial Regex Syntax();

    [GeneratedRegex(@"^([A-Za-z0-9_.*+|)^$]|\((?!\?)|\?|\\[.d]|\[[A-Za-z0-9_-]+\])*\z")]
    private static partial Regex PlainExpression();

    [GeneratedRegex(@"[\\%_]")]
    private static partial Regex LikeSpecials();

    /// <summary>A name is held as the pieces between its stars.</summary>
    private sealed record Pattern(string Text, string[] Schema, string[] Table)
    {
        public bool Excludes { get; init; }

        public Regex? Expression { get; init; }

        public bool IsLiteral => Table.Length == 1;

        public bool Matches(string schema, string table) => Expression?.IsMatch($"{schema}.{table}") ?? (Matches(Schema, schema) && Matches(Table, table));

        private static bool Matches(string[] pieces, ReadOnlySpan<char> name)
        {
            if (!name.StartsWith(pieces[0]))
                return false;
            name = name[pieces[0].Length..];
            if (pieces.Length == 1)
                return name.IsEmpty;
            foreach (var piece in pieces.AsSpan(1..^1))
            {
                if (name.IndexOf(piece) is not (>= 0 and var index))
                    return false;
                name = name[(index + piece.Length)..];
            }

            return name.EndsWith(pieces[^1]);
        }
    }
}
