using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Webhook;

/// <summary>A text with <c>{schema}</c>, <c>{table}</c>, <c>{op}</c> and <c>{row.COLUMN}</c> in it.</summary>
/// <param name="template">The text.</param>
/// <param name="escape">Escapes a value for its place in the text. It returns null for a value that cannot be made safe there.</param>
internal sealed partial class ChangeTemplate(string template, Func<string, string?> escape)
{
    public bool IsFixed { get; } = !Placeholder().IsMatch(template);

    public string Expand(Change change) => IsFixed ? template : Placeholder().Replace(template, match => Fill(match, change));

    private string Fill(Match placeholder, Change change)
    {
        if (escape(TextOf(placeholder, change)) is { } escaped)
            return escaped;
        var message = $"The value of {placeholder.Value} for {change} would change the meaning of the URL. "
            + "Correct the row, or move it to a header.";
        throw new SinkException(message) { Position = change.Position };
    }

    private static string TextOf(Match placeholder, Change change)
    {
        if (placeholder.Groups["column"] is { Success: true } column)
            return ValueOf(change, column.Value);
        return placeholder.Value switch
        {
            "{op}" => Encoding.ASCII.GetString(JsonFormat.NameOf(change.Operation)),
            "{schema}" => change.Table?.Schema ?? "",
            _ => change.Table?.Name ?? "",
        };
    }

    /// <summary>Returns an empty text for a value that is NULL or not known, such as one outside the key of a deleted row.</summary>
    private static string ValueOf(Change change, string column)
    {
        if ((change.After ?? change.Before) is not { } row)
            return "";
        if (!change.Table!.Columns.Any(known => known.Name == column))
        {
            throw new SinkException(
                $"The webhook's settings name the column \"{column}\", which {change.Table} does not have. "
                + "Correct them, or list the sink's tables.");
        }

        return row[column] is { Kind: ValueKind.Present } value ? value.ToString() : "";
    }

    [GeneratedRegex(@"\{(schema|table|op|row\.(?<column>[^{}]+))\}")]
    private static partial Regex Placeholder();
}
