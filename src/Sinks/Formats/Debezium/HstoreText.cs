using System.Text;
using System.Text.RegularExpressions;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

internal static partial class HstoreText
{
    /// <summary><c>"k"=>NULL, "a b"=>"c"</c> becomes a JSON object.</summary>
    public static string ToJson(ReadOnlySpan<byte> text)
    {
        var pairs = Pair().Matches(Encoding.UTF8.GetString(text));
        var members = pairs.Select(pair => $"{Quote(pair.Groups["key"])}:{Quote(pair.Groups["value"])}");
        return $"{{{string.Join(',', members)}}}";
    }

    private static string Quote(Group part) => part.Success ? ConnectJson.Quote(Escape().Replace(part.Value, "$1")) : "null";

    [GeneratedRegex("""
        "(?<key>(?>[^"\\]+|\\.)*)"=>(NULL|"(?<value>(?>[^"\\]+|\\.)*)")
        """)]
    private static partial Regex Pair();

    [GeneratedRegex(@"\\(.)")]
    private static partial Regex Escape();
}
