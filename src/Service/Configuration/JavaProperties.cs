using System.Globalization;
using System.Text.RegularExpressions;

namespace CdcService.Configuration;

/// <summary>Reads the format of <c>java.util.Properties</c>.</summary>
internal static partial class JavaProperties
{
    public static IEnumerable<(string Key, string Value)> Parse(string text)
    {
        var entry = "";
        var lines = text.ReplaceLineEndings("\n")
            .Split('\n')
            .Append("")
            .Select(line => line.TrimStart());
        foreach (var line in lines)
        {
            if (entry.Length == 0 && line is "" or ['#' or '!', ..])
                continue;

            // An odd number of backslashes at the end joins the next line.
            var goesOn = (line.Length - line.TrimEnd('\\').Length) % 2 == 1;
            entry += goesOn ? line[..^1] : line;
            if (goesOn)
                continue;
            var pair = Pair().Match(entry);
            yield return (Unescape(pair.Groups["key"].Value), Unescape(pair.Groups["value"].Value));
            entry = "";
        }
    }

    private static string Unescape(string text) => Escape().Replace(text, match => match.Groups[1].Value switch
    {
        ['u', _, _, _, _] code => ((char)int.Parse(code[1..], NumberStyles.HexNumber, CultureInfo.InvariantCulture)).ToString(),
        "t" => "\t",
        "n" => "\n",
        "r" => "\r",
        "f" => "\f",
        var other => other,
    });

    [GeneratedRegex(@"^(?<key>(?>[^\s=:\\]|\\.)*)\s*[=:]?\s*(?<value>.*)")]
    private static partial Regex Pair();

    [GeneratedRegex(@"\\(u[0-9a-fA-F]{4}|.)")]
    private static partial Regex Escape();
}
