using System.Text.Json;
using System.Text.RegularExpressions;

namespace CdcService.Commands.Audit;

/// <summary>
/// Makes the cells of a CSV file. Quotes do not stop a spreadsheet from running a cell as a formula, or from rounding it as a number,
/// so such a cell gets an apostrophe in front. So does one that starts with an apostrophe, and one can always be taken off again.
/// </summary>
internal static partial class Csv
{
    /// <summary>Null gives a cell without quotes, which tells it from an empty text.</summary>
    public static string OfText(string? text)
    {
        if (text is null)
            return "";
        var mark = Risky().IsMatch(text) ? "'" : "";
        return $"\"{mark}{text.Replace("\"", "\"\"", StringComparison.Ordinal)}\"";
    }

    /// <summary>Gives a string's content, or any other value's JSON.</summary>
    public static string OfJson(string? json) => json is null or "null" ? "" : OfText(TextOf(json));

    public static string TextOf(string json)
    {
        try
        {
            return json[0] == '"' ? JsonElement.Parse(json).GetString()! : json;
        }
        catch (InvalidOperationException)
        {
            // A json column may hold half a surrogate pair, which is no text.
            return json;
        }
    }

    /// <summary>
    /// Matches the start of a formula, in ASCII or full width, and the numbers that would change: those with a leading zero, an
    /// exponent, or more than 15 digits.
    /// </summary>
    [GeneratedRegex(@"\A([\t\r\n']|\s*[=+\-@＝＋－＠]|\s*(0[0-9][0-9.]*|[0-9.]+[eE][+-]?[0-9]+|[0-9.]{16,})\s*\z)")]
    private static partial Regex Risky();
}
