using System.Text.Json;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Finds the JSON that PostgreSQL takes, and that the server's parser would refuse or change.</summary>
internal static class ParserLimits
{
    // The parser takes 127 levels. The rest is left for the levels of a joined document.
    private const int Deepest = 100;

    private static readonly JsonReaderOptions AnyDepth = new() { MaxDepth = int.MaxValue };

    public static Utf8JsonReader ReaderOf(ReadOnlySpan<byte> json) => new(json, AnyDepth);

    /// <summary>Whether JSON without repeated keys can be sent as it is.</summary>
    public static bool IsPlain(ReadOnlySpan<byte> json)
    {
        var reader = ReaderOf(json);
        while (reader.Read())
        {
            if (!IsReadable(ref reader) || (reader.TokenType == JsonTokenType.Number && !ServerNumbers.IsSafe(reader.ValueSpan)))
                return false;
        }

        return true;
    }

    /// <summary>Whether the server can read a value, apart from its numbers. Of a repeated key it would keep only the last.</summary>
    public static bool IsParsable(ReadOnlySpan<byte> json)
    {
        var reader = ReaderOf(json);
        var keys = new Stack<HashSet<string>>();
        while (reader.Read())
        {
            if (!IsReadable(ref reader))
                return false;
            if (reader.TokenType == JsonTokenType.StartObject)
                keys.Push([]);
            else if (reader.TokenType == JsonTokenType.EndObject)
                keys.Pop();
            else if (reader.TokenType == JsonTokenType.PropertyName && !keys.Peek().Add(reader.GetString()!))
                return false;
        }

        return true;
    }

    private static bool IsReadable(ref Utf8JsonReader reader)
    {
        if (reader.CurrentDepth > Deepest)
            return false;

        // The parser takes such a key for an instruction to itself.
        if (reader.TokenType == JsonTokenType.PropertyName && reader.ValueSpan.StartsWith("$serde_json::private::"u8))
            return false;
        if (!reader.ValueIsEscaped || reader.ValueSpan.IndexOf("\\u"u8) < 0)
            return true;
        try
        {
            reader.GetString();
            return true;
        }
        catch (InvalidOperationException)
        {
            // The json type allows the escape of half a surrogate pair.
            return false;
        }
    }
}
