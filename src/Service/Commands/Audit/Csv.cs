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
    public static string OfText(string? text) =>
        Cell(text, isMarked: text is not null && (Risky().IsMatch(text) || Converted().IsMatch(text)));

    /// <summary>Gives a string's content, or any other value's JSON. A number or a boolean may become one in the spreadsheet.</summary>
    public static string OfJson(string? json) => json switch
    {
        null or "null" => "",
        ['"', ..] => OfText(TextOf(json)),
        _ => Cell(json, Risky().IsMatch(json)),
    };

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

    private static string Cell(string? text, bool isMarked) =>
        text is null ? "" : $"\"{(isMarked ? "'" : "")}{text.Replace("\"", "\"\"", StringComparison.Ordinal)}\"";

    /// <summary>Matches a text that may be taken for a number, a date or a boolean.</summary>
    [GeneratedRegex(@"\A\s*([.(]?[0-9]|(true|false)\s*\z)", RegexOptions.IgnoreCase)]
    private static partial Regex Converted();

    /// <summary>
    /// Matches the start of a formula, in ASCII or full width, and the numbers that would change: those with a leading zero, an
    /// exponent, or more than 15 digits.
    /// </summary>
    [GeneratedRegex(@"\A([\t\r\n']|\s*[=+\-@＝＋－＠]|\s*(0[0-9][0-9.]*|[0-9.]+[eE][+-]?[0-9]+|[0-9.]{16,})\s*\z)")]
    private static partial Regex Risky();
}
