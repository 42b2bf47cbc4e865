using System.Globalization;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Transforms;

/// <summary>The common letters of Java's <c>SimpleDateFormat</c>, in UTC and in English.</summary>
internal sealed partial class JavaDateFormat
{
    private const string Letters = "yMdHmsSXZ";

    private readonly (char Letter, int Count, string Literal)[] _tokens;
    private readonly Regex _parser;

    /// <exception cref="CdcException">The pattern has another letter.</exception>
    public JavaDateFormat(string pattern)
    {
        _tokens = [.. Token().Matches(pattern).Select(match => TokenOf(match.Value))];
        if (Array.Exists(_tokens, token => token is ('M', > 2, _)))
            throw new CdcException(CdcErrorKind.Configuration, $"The format \"{pattern}\" has a month's name. Use its number, MM.");
        if (Array.Exists(_tokens, token => token.Count > 0 && !Letters.Contains(token.Letter)))
            throw new CdcException(CdcErrorKind.Configuration, $"The format \"{pattern}\" may only have the letters {Letters}.");
        var parts = _tokens.Select((_, index) => PatternOf(index));
        _parser = new Regex(@"\A" + string.Concat(parts), RegexOptions.None, TimeSpan.FromSeconds(1));
    }

    public string Format(long milliseconds)
    {
        var time = DateTimeOffset.FromUnixTimeMilliseconds(milliseconds);
        return string.Concat(_tokens.Select(token => token.Letter switch
        {
            'y' => Padded(token.Count == 2 ? time.Year % 100 : time.Year, token.Count),
            'M' => Padded(time.Month, token.Count),
            'd' => Padded(time.Day, token.Count),
            'H' => Padded(time.Hour, token.Count),
            'm' => Padded(time.Minute, token.Count),
            's' => Padded(time.Second, token.Count),
            'S' => Padded(time.Millisecond, token.Count),
            'X' => "Z",
            'Z' => "+0000",
            _ => token.Literal,
        }));

        static string Padded(int number, int digits) => number.ToString(CultureInfo.InvariantCulture).PadLeft(digits, '0');
    }

    /// <summary>
    /// As in Java, text after the pattern is ignored, and a number that is too large carries over. So six digits after the seconds
    /// count as that many milliseconds.
    /// </summary>
    public long Parse(string text)
    {
        var match = _parser.Match(text);
        if (!match.Success)
            throw new UnencodableException("A time does not have TimestampConverter's format.");
        var month = new DateTimeOffset(Part("y", 1970), 1, 1, 0, 0, 0, TimeSpan.Zero).AddMonths(Part("M", 1) - 1);
        var offset = (match.Groups["west"].Success ? -1 : 1) * ((Part("zoneHours") * 60) + Part("zoneMinutes"));
        var rest = new TimeSpan(Part("d", 1) - 1, Part("H"), Part("m") - offset, Part("s"), Part("S"));
        return (month + rest).ToUnixTimeMilliseconds();

        int Part(string name, int otherwise = 0) =>
            match.Groups[name] is { Success: true } group ? int.Parse(group.ValueSpan, CultureInfo.InvariantCulture) : otherwise;
    }

    private static (char, int, string) TokenOf(string text) => text switch
    {
        "''" => (default, 0, "'"),
        ['\'', _, .., '\''] => (default, 0, text[1..^1].Replace("''", "'")),
        _ => char.IsAsciiLetter(text[0]) ? (text[0], text.Length, "") : (default, 0, text),
    };

    [GeneratedRegex(@"''|'([^']|'')+'|([A-Za-z])\2*|.", RegexOptions.Singleline)]
    private static partial Regex Token();

    /// <summary>A number has a fixed width only if another one follows it at once.</summary>
    private string PatternOf(int index)
    {
        var (letter, count, literal) = _tokens[index];
        if (count == 0)
            return Regex.Escape(literal);
        if (letter is 'X' or 'Z')
            return "(Z|(\\+|(?<west>-))(?<zoneHours>[0-9]{2}):?(?<zoneMinutes>[0-9]{2})?)";
        var abuts = index + 1 < _tokens.Length && _tokens[index + 1] is { Count: > 0, Letter: not ('X' or 'Z') };
        return $"(?<{letter}>[0-9]{(abuts ? $"{{{count}}}" : "+")})";
    }
}
