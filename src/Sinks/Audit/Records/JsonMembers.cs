using System.Text;
using System.Text.Json;

namespace CdcService.Sinks.Audit.Records;

/// <summary>
/// Walks the members of a JSON object that is known to be valid and to have no white space between them. Each record is indexed as
/// it is written, and <see cref="Utf8JsonReader"/>, which checks all that it reads, costs several times as much there.
/// </summary>
internal ref struct JsonMembers(ReadOnlySpan<byte> json)
{
    /// <summary>What is left, starting with the brace or the comma before the next member.</summary>
    public ReadOnlySpan<byte> Rest { get; private set; } = json;

    /// <summary>The member's name as JSON.</summary>
    public ReadOnlySpan<byte> Name { get; private set; }

    /// <summary>The member's value as JSON.</summary>
    public ReadOnlySpan<byte> Value { get; private set; }

    /// <summary>A string's content, or any other value's JSON.</summary>
    public static ReadOnlySpan<byte> TextOf(ReadOnlySpan<byte> value)
    {
        if (value[0] != '"')
            return value;
        var written = value[1..^1];
        return written.Contains((byte)'\\') ? Unescape(value) : written;
    }

    /// <summary>The length of the value at the start of a text.</summary>
    public static int LengthOfValue(ReadOnlySpan<byte> text)
    {
        var depth = 0;
        for (var at = 0; at < text.Length; at++)
        {
            var next = text[at];
            if (next == '"')
                at = EndOfString(text, at);
            else if (next is (byte)'{' or (byte)'[')
                depth++;
            else if (depth == 0 && next is (byte)',' or (byte)'}')
                return at;
            else if (next is (byte)'}' or (byte)']')
                depth--;
        }

        throw new JsonException("A value has no end.");
    }

    public bool MoveNext()
    {
        var rest = Rest;
        if (rest[0] == '}' || rest[1] == '}')
            return false;
        var nameEnd = EndOfString(rest, 1) + 1;
        Name = rest[1..nameEnd];
        rest = rest[(nameEnd + 1)..];
        var length = LengthOfValue(rest);
        Value = rest[..length];
        Rest = rest[length..];
        return true;
    }

    /// <summary>Moves to a member that must be there, and returns its value.</summary>
    public ReadOnlySpan<byte> NextValue() => MoveNext() ? Value : throw new JsonException("A member is missing.");

    /// <summary>Returns the offset of the quote that closes the string which opens at <paramref name="start"/>.</summary>
    private static int EndOfString(ReadOnlySpan<byte> text, int start)
    {
        var at = start + 1;
        while (text[at..].IndexOfAny((byte)'"', (byte)'\\') is >= 0 and var distance)
        {
            at += distance;
            if (text[at] == '"')
                return at;
            at += 2;
        }

        throw new JsonException("A string has no end.");
    }

    private static ReadOnlySpan<byte> Unescape(ReadOnlySpan<byte> value)
    {
        try
        {
            var reader = new Utf8JsonReader(value);
            reader.Read();
            return Encoding.UTF8.GetBytes(reader.GetString()!);
        }
        catch (InvalidOperationException)
        {
            // A context may hold half a surrogate pair, which has no UTF-8.
            return value[1..^1];
        }
    }
}
