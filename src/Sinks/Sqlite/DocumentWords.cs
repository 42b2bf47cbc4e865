using System.Buffers;
using System.Text.Json;

namespace CdcService.Sinks.Sqlite;

internal static class DocumentWords
{
    // Snippets mark their matches with the first two of these characters, and a NUL would end the text.
    private static readonly SearchValues<byte> Reserved = SearchValues.Create(2, 3, 0);

    /// <summary>The strings and numbers of a row as UTF-8, from any depth, without the names.</summary>
    public static byte[] Of(ReadOnlySpan<byte> row)
    {
        var words = new ArrayBufferWriter<byte>(row.Length + 1);
        var reader = new Utf8JsonReader(row, new JsonReaderOptions { MaxDepth = int.MaxValue });
        while (reader.Read())
        {
            if (reader.TokenType is not (JsonTokenType.String or JsonTokenType.Number))
                continue;
            if (words.WrittenCount > 0)
                words.Write(" · "u8);
            if (!reader.ValueIsEscaped || !TryWriteUnescaped(ref reader, words))
                words.Write(reader.ValueSpan);
        }

        return words.WrittenSpan.ToArray();
    }

    /// <summary>JSON has control characters only as escapes, so no other string can have a reserved one.</summary>
    private static bool TryWriteUnescaped(ref Utf8JsonReader reader, ArrayBufferWriter<byte> words)
    {
        try
        {
            var space = words.GetSpan(reader.ValueSpan.Length);
            var text = space[..reader.CopyString(space)];
            text.ReplaceAny(Reserved, (byte)' ');
            words.Advance(text.Length);
            return true;
        }
        catch (InvalidOperationException)
        {
            // A json column may hold half a surrogate pair.
            return false;
        }
    }
}
