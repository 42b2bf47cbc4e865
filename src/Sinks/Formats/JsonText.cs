using System.Buffers;
using System.Text.Encodings.Web;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Formats;

/// <summary>JSON for names, messages and whole rows. The relaxed encoder is right because events are never embedded in HTML.</summary>
internal static class JsonText
{
    public static string Quote(string text) => $"\"{JsonEncodedText.Encode(text, JavaScriptEncoder.UnsafeRelaxedJsonEscaping)}\"";

    public static byte[] Of(Row row, bool bigNumbersAsStrings = false)
    {
        var json = new ArrayBufferWriter<byte>();
        row.WriteJson(json, bigNumbersAsStrings);
        return json.WrittenSpan.ToArray();
    }

    public static void WriteQuoted(ReadOnlySpan<byte> utf8, IBufferWriter<byte> output)
    {
        const int Segment = 1024 * 1024;
        using var writer = new Utf8JsonWriter(output, new JsonWriterOptions { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping });
        for (; utf8.Length > Segment; utf8 = utf8[Segment..])
            writer.WriteStringValueSegment(utf8[..Segment], isFinalSegment: false);
        writer.WriteStringValueSegment(utf8, isFinalSegment: true);
    }
}
