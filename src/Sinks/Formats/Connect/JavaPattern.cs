using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Formats.Connect;

/// <summary>A Java regular expression that must match a whole text, with Java's numbering of groups and its replacements.</summary>
internal sealed partial class JavaPattern
{
    private readonly Regex _regex;
    private readonly Dictionary<string, int> _named = [];

    /// <exception cref="CdcException">It is malformed, or has something that .NET lacks.</exception>
    public JavaPattern(string pattern, bool ignoresCase = false)
    {
        // .NET numbers named groups after all others, so the names are taken out.
        var groups = 0;
        var translated = Token().Replace(pattern, token =>
        {
            if (token.Groups["quoted"].Success)
                return Regex.Escape(token.Groups["quoted"].Value);
            if (token.Value[0] != '(')
                return token.Value;
            _named[token.Groups["name"].Value] = ++groups;
            return "(";
        });
        try
        {
            var options = RegexOptions.CultureInvariant | (ignoresCase ? RegexOptions.IgnoreCase : RegexOptions.None);
            _regex = new Regex($@"\A(?:{translated})\z", options, TimeSpan.FromSeconds(1));
        }
        catch (RegexParseException e)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"\"{pattern}\" is not a regular expression that cdc can use ({e.Error}).");
        }
    }

    /// <summary>Debezium's lists of names ignore case.</summary>
    public static Func<string, bool> AnyOf(IEnumerable<string> patterns)
    {
        var all = patterns.Select(pattern => new JavaPattern(pattern, ignoresCase: true)).ToList();
        return text => all.Exists(pattern => pattern.Matches(text));
    }

    public bool Matches(string text) => _regex.IsMatch(text);

    /// <summary>Returns what gives the replacement for a text, or null for a text that does not match.</summary>
    /// <exception cref="CdcException">The replacement names a group that the pattern lacks.</exception>
    public Func<string, string?> ReplaceWith(string replacement)
    {
        var count = _regex.GetGroupNumbers().Length;
        var template = Reference().Replace(replacement, reference =>
        {
            if (reference.Value[0] == '\\')
                return reference.Value[1] == '$' ? "$$" : reference.Value[1..];

            // Java reads as many digits as still make the number of a group.
            var digits = reference.Groups["digits"].Value;
            var length = digits.Length > 1 && int.Parse(digits, provider: null) >= count ? 1 : digits.Length;
            var name = reference.Groups["name"].Value;
            var group = length > 0 ? int.Parse(digits[..length], provider: null) : _named.GetValueOrDefault(name, count);
            return group < count && reference.Length > 1
                ? $"${{{group}}}{digits[length..]}"
                : throw new CdcException(CdcErrorKind.Configuration, $"\"{replacement}\" names a group that its pattern lacks.");
        });
        return text => _regex.Match(text) is { Success: true } match ? match.Result(template) : null;
    }

    [GeneratedRegex(@"\\Q(?<quoted>.*?)(\\E|$)|\\.|\[\^?\]?(\\.|[^\]\\])*\]|\((\?<(?<name>[A-Za-z]\w*)>|(?!\?))", RegexOptions.Singleline)]
    private static partial Regex Token();

    [GeneratedRegex(@"\\.|\$((?<digits>[0-9]{1,2})|\{(?<name>\w+)\})?")]
    private static partial Regex Reference();
}
