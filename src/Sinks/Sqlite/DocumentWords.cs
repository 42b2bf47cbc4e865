using System.Text;
using System.Text.Json;

namespace CdcService.Sinks.Sqlite;

internal static class DocumentWords
{
    /// <summary>The strings and numbers of a row, from any depth, without the names.</summary>
    public static string Of(byte[] row)
    {
        var words = new StringBuilder();
        var reader = new Utf8JsonReader(row, new JsonReaderOptions { MaxDepth = int.MaxValue });
        while (reader.Read())
        {
            if (reader.TokenType is JsonTokenType.String or JsonTokenType.Number)
                words.Append(words.Length > 0 ? " · " : "").Append(TextOf(ref reader));
        }

        // Snippets mark their matches with the first two of these characters, and a NUL would end the text.
        return words.Replace('\x02', ' ').Replace('\x03', ' ').Replace('\0', ' ').ToString();
    }

    private static string TextOf(ref Utf8JsonReader reader)
    {
        try
        {
            return reader.ValueIsEscaped ? reader.GetString()! : Encoding.UTF8.GetString(reader.ValueSpan);
        }
        catch (InvalidOperationException)
        {
            // A json column may hold half a surrogate pair.
            return Encoding.UTF8.GetString(reader.ValueSpan);
        }
    }
}
