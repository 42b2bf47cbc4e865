using System.Text;
using System.Text.Json;
using System.Text.Unicode;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using CdcService.Replication.Types;

namespace CdcService.Replication.Transactions;

/// <summary>Turns the content of a <c>cdc.context</c> message into one line of JSON.</summary>
internal sealed class TransactionContext(string serverEncoding)
{
    // Unlike row values, a message's content reaches the client in the database's own encoding.
    private readonly ServerEncoding? _encoding = ServerEncoding.Named(serverEncoding);

    public static ReadOnlySpan<byte> Prefix => "cdc.context"u8;

    /// <summary>Content that is not JSON becomes a JSON string. Empty content clears the context.</summary>
    public byte[]? ToJson(ReadOnlySpan<byte> content)
    {
        if (content.IsEmpty)
            return null;
        if (!Ascii.IsValid(content) && (_encoding is not null || !Utf8.IsValid(content)))
        {
            var text = (_encoding ?? Encoding.UTF8).GetString(content);
            content = Encoding.UTF8.GetBytes(BadBytes.Replace(text));
        }

        using var bytes = new PooledList<byte>();
        var json = new JsonWriter(bytes, false);
        var type = IsJson(content) ? PgType.Json : PgType.Text;
        type.WriteJson(ref json, content);
        json.Flush();
        return bytes.Span.ToArray();
    }

    private static bool IsJson(ReadOnlySpan<byte> content)
    {
        try
        {
            var reader = new Utf8JsonReader(content);
            return reader.Read() && reader.TrySkip() && !reader.Read();
        }
        catch (JsonException)
        {
            return false;
        }
    }
}
