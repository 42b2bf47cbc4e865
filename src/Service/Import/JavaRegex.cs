using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Carries Java's regular expressions over to .NET, whose syntax is nearly the same.</summary>
internal static partial class JavaRegex
{
    /// <summary>Splits one of Debezium's lists, in which an expression writes a comma of its own as <c>\,</c>.</summary>
    public static IEnumerable<string> Split(string list) => Item().Matches(list)
        .Select(item => item.Value.Trim().Replace(@"\,", ",", StringComparison.Ordinal))
        .Where(item => item.Length > 0);

    /// <summary>Returns null for an expression that .NET refuses, or would read in another way.</summary>
    public static string? Translate(string expression)
    {
        var translated = Quotation().Replace(expression, match =>
            match.Groups["text"].Success ? Regex.Escape(match.Groups["text"].Value) : match.Value);

        // In Java a class can hold or intersect other classes. In .NET those characters stand for themselves.
        var classes = Token().Matches(translated).Where(token => token.Value is ['[', _, ..]);
        if (classes.Any(token => NestedClass().IsMatch(token.Value[1..])))
            return null;
        try
        {
            _ = new Regex(translated);
            return translated;
        }
        catch (ArgumentException)
        {
            return null;
        }
    }

    /// <summary>Removes <c>^</c> and <c>$</c> from an expression for a whole name, so that it can be part of a longer one.</summary>
    public static string WithoutAnchors(string expression) =>
        Token().Replace(expression, token => token.Value is "^" or "$" or @"\A" or @"\z" or @"\Z" ? "" : token.Value);

    /// <summary>Whether the expression has a <c>|</c> outside all parentheses.</summary>
    public static bool HasAlternatives(string expression)
    {
        var depth = 0;
        foreach (var token in Token().Matches(expression).Select(token => token.Value))
        {
            if (token == "|" && depth == 0)
                return true;
            depth += token switch { "(" => 1, ")" => -1, _ => 0 };
        }

        return false;
    }

    [GeneratedRegex(@"(?>[^,\\]|\\.?)+", RegexOptions.Singleline)]
    private static partial Regex Item();

    [GeneratedRegex(@"\\Q(?<text>.*?)(\\E|\z)|\\.", RegexOptions.Singleline)]
    private static partial Regex Quotation();

    [GeneratedRegex(@"\\.|\[(?>[^\]\\]|\\.)*\]|.", RegexOptions.Singleline)]
    private static partial Regex Token();

    [GeneratedRegex(@"(?<!\\)\[|&&")]
    private static partial Regex NestedClass();
}
