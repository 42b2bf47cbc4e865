using System.Globalization;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json;
using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;

namespace CdcService.Sinks.Meilisearch;

/// <summary>One value of a key.</summary>
/// <param name="Text">A JSON string's content, or any other JSON value's text.</param>
/// <param name="Mark">Tells it from another value of its type that has the same text. Mostly it is empty.</param>
internal readonly record struct KeyPart(string Text, string Mark)
{
    public override string ToString() => Text + Mark;
}

/// <summary>
/// The server takes an id of 1 to 511 letters, digits, hyphens and underscores. So an id is the key's values with two underscores
/// between, in which any byte but a letter, digit or hyphen is an underscore and two hex digits. An underscore and a small letter
/// is a mark, which no value can imitate.
/// </summary>
internal static partial class DocumentIds
{
    public const string Field = "_id";

    /// <summary>A document whose id is a hash has the whole id in this field, so that its key can be read back.</summary>
    public const string FullField = "_fullId";

    private const int LongestId = 511;
    private const string Separator = "__";
    private const string HashMark = "_h";

    // These two tell apart the values that have the same text in JSON: the jsonb values 1 and "1", and arrays with other bounds.
    private const string StringMark = "_s";
    private const string BoundsMark = "_b";

    /// <summary>The id of a key, of any length.</summary>
    public static string FullOf(Row key)
    {
        using var json = JsonValues.Parse(JsonText.Of(key));

        // No table that the sink takes has such a column. It is the key of a repair's delete, which names a stray document.
        if (json.RootElement.TryGetProperty(Field, out var stray))
            return JsonValues.TextOf(stray);

        var parts = key.Zip(json.RootElement.EnumerateObject(), (value, member) => PartOf(value, member.Value));
        return string.Join(Separator, parts.Select(part => Escape(part.Text) + part.Mark));
    }

    /// <param name="value">A value of a key.</param>
    /// <param name="json">Its JSON.</param>
    public static KeyPart PartOf(Value value, JsonElement json)
    {
        var type = value.Column.DataType;
        var text = JsonValues.TextOf(json);
        if (type.Name == "jsonb" && json.ValueKind == JsonValueKind.String)
            return new KeyPart(text, StringMark);
        if (type.Element is not null && value.Text.StartsWith("["u8) && value.Text.IndexOf("]={"u8) is > 0 and var end)
            return new KeyPart(text, BoundsMark + Escape(Encoding.UTF8.GetString(value.Text[..end])));
        return new KeyPart(text, Mark: "");
    }

    /// <summary>The id that the server gets. One that is empty or too long is replaced by its hash.</summary>
    public static string Shorten(string full) => full.Length is > 0 and <= LongestId
        ? full
        : HashMark + Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(full)));

    public static string Of(Row key) => Shorten(FullOf(key));

    /// <summary>The values of the key that a stored document's id was made from. Null if it was not made here.</summary>
    public static KeyPart[]? KeyOf(JsonElement document)
    {
        var id = JsonValues.TextOf(document.GetProperty(Field));
        var full = document.TryGetProperty(FullField, out var kept) ? JsonValues.TextOf(kept) : id;
        if (Shorten(full) != id)
            return null;

        var values = new List<KeyPart>();
        var position = 0;
        while (true)
        {
            var part = Part().Match(full, position);
            var escaped = part.Groups["value"].Value;
            var value = Uri.UnescapeDataString(escaped.Replace('_', '%'));
            if (Escape(value) != escaped)
                return null;
            values.Add(new KeyPart(value, part.Groups["mark"].Value));
            position += part.Length;
            if (position == full.Length)
                return [.. values];
            if (!full.AsSpan(position).StartsWith(Separator))
                return null;
            position += Separator.Length;
        }
    }

    /// <summary>The key of a delete that removes a stored document, whatever its id is.</summary>
    public static string StrayKeyOf(JsonElement document) => $"{{\"{Field}\":{document.GetProperty(Field).GetRawText()}}}";

    private static string Escape(string value)
    {
        if (value.All(IsPlain))
            return value;
        var escaped = new StringBuilder();
        foreach (var unit in Encoding.UTF8.GetBytes(value))
        {
            if (IsPlain((char)unit))
                escaped.Append((char)unit);
            else
                escaped.Append(CultureInfo.InvariantCulture, $"_{unit:X2}");
        }

        return escaped.ToString();
    }

    private static bool IsPlain(char c) => char.IsAsciiLetterOrDigit(c) || c == '-';

    [GeneratedRegex(@"\G(?<value>(?>[A-Za-z0-9-]+|_[0-9A-F]{2})*)(?<mark>_s|_b(?>[0-9-]+|_[0-9A-F]{2})*)?", RegexOptions.ExplicitCapture)]
    private static partial Regex Part();
}
