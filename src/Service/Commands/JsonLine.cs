using System.Text;
using System.Text.Encodings.Web;
using System.Text.Json;

namespace CdcService.Commands;

/// <summary>Prints one JSON object on one line of standard output.</summary>
internal static class JsonLine
{
    public static void Print(Action<Utf8JsonWriter> members) => Console.WriteLine(Of(members));

    public static string Of(Action<Utf8JsonWriter> members)
    {
        using var bytes = new MemoryStream();
        using (var json = new Utf8JsonWriter(bytes, new JsonWriterOptions { Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping }))
        {
            json.WriteStartObject();
            members(json);
            json.WriteEndObject();
        }

        return Encoding.UTF8.GetString(bytes.ToArray());
    }

    public static void WriteRaw(this Utf8JsonWriter json, string name, string value)
    {
        json.WritePropertyName(name);
        json.WriteRawValue(value, skipInputValidation: true);
    }
}
