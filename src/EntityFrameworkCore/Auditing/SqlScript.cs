using System.Text;

namespace CdcService.EntityFrameworkCore.Auditing;

/// <summary>
/// Finds the statements of a command that may change rows. All others are sent as they are: some refuse to share a transaction,
/// such as VACUUM, and some must come before its first query, such as SET TRANSACTION and LOCK.
/// </summary>
internal static class SqlScript
{
    private static readonly HashSet<string>.AlternateLookup<ReadOnlySpan<char>> Writing =
        Words("insert update delete merge truncate copy call do execute");

    private static readonly HashSet<string>.AlternateLookup<ReadOnlySpan<char>> Querying = Words("select with values explain (");

    // A query writes only through a writing statement inside it, or through a function. These words may stand before a parenthesis
    // and are no such function. One that is missing here costs a needless statement, and nothing else.
    private static readonly HashSet<string>.AlternateLookup<ReadOnlySpan<char>> Harmless = Words(
        "select from join lateral on where and or not in exists any all as by over filter when then else union intersect except values "
        + "cast coalesce nullif greatest least count sum avg min max row_number lower upper length now unnest numeric varying");

    /// <summary>Returns the text with <see cref="ContextSql.Emit"/> after the statements that may write, or null if none may.</summary>
    /// <param name="sql">The command's text.</param>
    /// <param name="onlyAtEnd">Whether the caller reads the first result set, which must then stay the first.</param>
    /// <param name="backslashEscapes">Whether <c>standard_conforming_strings</c> is off.</param>
    public static string? WithContext(string sql, bool onlyAtEnd, bool backslashEscapes)
    {
        var statements = Split(sql, backslashEscapes);
        if (!statements.Exists(statement => statement.MayWrite))
            return null;

        // Any statement that does not write may be a COMMIT or a SAVEPOINT, so the context goes ahead of it.
        var text = new StringBuilder();
        var copied = 0;
        foreach (var (index, statement) in statements.Index())
        {
            var isLast = index == statements.Count - 1;
            var endsWrites = statement.MayWrite && (isLast || !statements[index + 1].MayWrite);
            var isPlace = onlyAtEnd ? isLast : endsWrites;
            if (!isPlace)
                continue;
            text.Append(sql.AsSpan(copied..statement.End)).Append(";\n").Append(ContextSql.Emit);
            copied = statement.End;
        }

        return text.Append(sql.AsSpan(copied)).ToString();
    }

    /// <summary>Returns no statement for a text that is cut off, which the server then refuses in the caller's own words.</summary>
    private static List<Statement> Split(string sql, bool backslashEscapes)
    {
        var statements = new List<Statement>();
        var scanner = new SqlScanner(sql, backslashEscapes);
        while (scanner.TryRead(out var first))
        {
            if (first is not ";")
                statements.Add(ReadStatement(ref scanner, first));
        }

        return scanner.IsCutOff ? [] : statements;
    }

    private static Statement ReadStatement(ref SqlScanner scanner, scoped ReadOnlySpan<char> first)
    {
        var isQuery = Querying.Contains(first);
        var mayWrite = Writing.Contains(first);
        var depth = first is "(" ? 1 : 0;
        var end = scanner.End;
        var previous = first;

        // A rule's actions have semicolons between them, inside parentheses.
        while (scanner.TryRead(out var token) && (token is not ";" || depth > 0))
        {
            if (token is "(")
                depth++;
            else if (token is ")")
                depth--;
            if (isQuery && !mayWrite)
                mayWrite = Writing.Contains(token) || (token is "(" && MayBeFunction(previous));
            previous = token;
            end = scanner.End;
        }

        return new Statement(end, mayWrite);
    }

    private static bool MayBeFunction(ReadOnlySpan<char> token) =>
        token[0] == '"' || (SqlScanner.IsWordStart(token[0]) && !Harmless.Contains(token));

    private static HashSet<string>.AlternateLookup<ReadOnlySpan<char>> Words(string words) =>
        new HashSet<string>(words.Split(' '), StringComparer.OrdinalIgnoreCase).GetAlternateLookup<ReadOnlySpan<char>>();

    /// <param name="End">Where its last token ends, ahead of any semicolon or comment.</param>
    /// <param name="MayWrite">Whether it may change rows.</param>
    private readonly record struct Statement(int End, bool MayWrite);
}
