using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Webhook;

/// <summary>A text with <c>{schema}</c>, <c>{table}</c>, <c>{op}</c> and <c>{row.COLUMN}</c> in it.</summary>
/// <param name="template">The text.</param>
/// <param name="escape">Makes a value mean nothing but itself where it stands. It gives null for one that cannot.</param>
internal sealed partial class ChangeTemplate(string template, Func<string, string?> escape)
{
    public bool IsFixed { get; } = !Placeholder().IsMatch(template);

    public string Expand(Change change) => IsFixed ? template : Placeholder().Replace(template, match =>
    {
        var value = match.Groups["column"] is { Success: true } column ? ValueOf(change, column.Value)
            : match.Value == "{op}" ? Encoding.ASCII.GetString(JsonFormat.NameOf(change.Operation))
            : (match.Value == "{schema}" ? change.Table?.Schema : change.Table?.Name) ?? "";
        return escape(value) ?? throw new SinkException($"The value of {match.Value} for {change} would change the meaning of the URL. Correct the row, or move it to a header.") { Position = change.Position };
    });

    /// <summary>A value that is NULL or not known, as outside the key of a deleted row, is empty.</summary>
    private static string ValueOf(Change change, string column)
    {
        if ((change.After ?? change.Before) is not { } row)
            return "";
        if (!change.Table!.Columns.Any(known => known.Name == column))
            throw new SinkException($"The webhook's settings name the column \"{column}\", which {change.Table} does not have. Correct them, or list the sink's tables.");
        return row[column] is { Kind: ValueKind.Present } value ? value.ToString() : "";
    }

    [GeneratedRegex(@"\{(schema|table|op|row\.(?<column>[^{}]+))\}")]
    private static partial Regex Placeholder();
}
