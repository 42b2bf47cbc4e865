using System.Buffers;
using System.Text.Encodings.Web;
using System.Text.Json;

namespace CdcService.Sinks;

/// <summary>JSON strings for names and messages. The relaxed encoder is right because events are never embedded in HTML.</summary>
internal static class JsonText
{
    public static string Quote(string text) => $"\"{JsonEncodedText.Encode(text, JavaScriptEncoder.UnsafeRelaxedJsonEscaping)}\"";

    public static void WriteQuoted(ReadOnlySpan<byte> utf8, IBufferWriter<byte> output)
    {
        const int Segment = 1024 * 1024;
        using var writer = new Utf8JsonWriter(output, new JsonWriterOptions { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping });
        for (; utf8.Length > Segment; utf8 = utf8[Segment..])
            writer.WriteStringValueSegment(utf8[..Segment], isFinalSegment: false);
        writer.WriteStringValueSegment(utf8, isFinalSegment: true);
    }
}
