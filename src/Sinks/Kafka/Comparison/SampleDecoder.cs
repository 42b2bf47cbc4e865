using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using System.Text.Json;
using System.Text.Unicode;
using CdcService.Sinks.Formats.Registry;
using static CdcService.Sinks.Kafka.Comparison.FieldRules;

namespace CdcService.Sinks.Kafka.Comparison;

/// <summary>Decodes records of any converter, and finds out what they tell of their change.</summary>
internal sealed class SampleDecoder(SchemaBook schemas, FieldRules rules, string prefix)
{
    private const int HeaderLength = 5;

    // A deeper value is compared as text, so that the recursion here stays shallow.
    private static readonly JsonDocumentOptions Bounded = new() { MaxDepth = 200 };

    private readonly Dictionary<(string Topic, string? Key, bool IsOurs), long?> _lastXids = [];
    private readonly Dictionary<string, JsonElement> _parsedSchemas = [];

    public FieldRules Rules => rules;

    /// <summary>The records of a key must come in their order.</summary>
    public List<Sample> Describe(List<RawRecord> records) => records.ConvertAll(Describe);

    public Part Decode(byte[]? bytes, bool isKey)
    {
        if (bytes is null)
            return new Part("none", default, default, default);
        var format = schemas.FormatOf(isKey);
        if (format != RegistryFormat.None && bytes is [0, _, _, _, _, ..])
            return DecodeFramed(bytes, format);
        if (Parse(bytes) is not { } json)
            return Opaque(bytes);

        var schema = MemberOf(json, "schema");
        var payload = MemberOf(json, "payload");
        var isWrapped = schema.ValueKind is JsonValueKind.Object or JsonValueKind.Null
            && payload.ValueKind != JsonValueKind.Undefined
            && json.GetPropertyCount() == 2;
        return isWrapped ? new Part("JSON with a schema", schema, payload, bytes) : new Part("JSON", default, json, bytes);
    }

    private static JsonElement? Parse(ReadOnlySpan<byte> bytes)
    {
        try
        {
            return Utf8.IsValid(bytes) ? JsonElement.Parse(bytes, Bounded) : null;
        }
        catch (JsonException)
        {
            return null;
        }
    }

    private static Part Opaque(byte[] bytes)
    {
        var isText = Utf8.IsValid(bytes) && bytes is not [0, ..];
        var text = isText ? Encoding.UTF8.GetString(bytes) : Convert.ToBase64String(bytes);
        var json = JsonElement.Parse($"\"{JsonEncodedText.Encode(text)}\"");
        return new Part(isText ? "text" : "bytes", default, json, bytes);
    }

    /// <summary>A number in a CloudEvent's extension is a string, and a transaction's id has its position after a colon.</summary>
    private static long? NumberIn(JsonElement value) =>
        long.TryParse(value.ToString().Split(':')[0], provider: null, out var number) ? number : null;

    private static string? PrintOf(Part part, string path, Func<string, bool> isLeftOut)
    {
        if (part.Payload.ValueKind == JsonValueKind.Undefined)
            return null;
        var text = new StringBuilder();
        Append(part.Payload, path);
        return Convert.ToBase64String(SHA256.HashData(Encoding.UTF8.GetBytes(text.ToString())));

        void Append(JsonElement value, string place)
        {
            if (isLeftOut(place))
                return;
            if (value.ValueKind != JsonValueKind.Object)
            {
                text.Append(value.GetRawText()).Append(',');
                return;
            }

            foreach (var member in value.EnumerateObject())
            {
                text.Append(member.Name).Append(':');
                Append(member.Value, $"{place}.{member.Name}");
            }
        }
    }

    private Part DecodeFramed(byte[] bytes, RegistryFormat format)
    {
        var text = schemas.SchemaOf(BinaryPrimitives.ReadInt32BigEndian(bytes.AsSpan(1)));
        var body = bytes.AsMemory(HeaderLength);
        try
        {
            if (!_parsedSchemas.TryGetValue(text, out var schema))
                schema = _parsedSchemas[text] = JsonElement.Parse(text, Bounded);
            var payload = Parse(format == RegistryFormat.Avro ? AvroReader.ToJson(text, body.Span) : body.Span);
            return payload is { } json ? new Part($"{format} with a registry's id", schema, json, body) : Opaque(bytes);
        }
        catch (Exception e) when (e is FormatException or JsonException or KeyNotFoundException or InvalidOperationException)
        {
            // The schema is of another kind than the sink's.
            return Opaque(bytes);
        }
    }

    private Sample Describe(RawRecord record)
    {
        var key = Decode(record.Key, isKey: true);
        var value = Decode(record.Value, isKey: false);
        var payload = value.Payload;
        var isLeftOut = rules.LeftOutOf(payload);
        var isBoundary = IsBoundary(payload);
        var source = IsEnvelope(payload) ? MemberOf(payload, "source") : default;
        var isCloudEvent = IsCloudEvent(payload);
        var isHeartbeat = TextOf(key.Payload, "serverName") is not null && NumberIn(MemberOf(payload, "ts_ms")) is not null;
        var isRead = FromSource("snapshot") is { ValueKind: JsonValueKind.String } snapshot && !snapshot.ValueEquals("false");
        var named = FromSource("table").ToString() is { Length: > 0 } table ? $"{FromSource("schema")}.{table}" : null;
        var sample = new Sample(record)
        {
            KeyPrint = isBoundary ? TextOf(payload, "status") : PrintOf(key, "key", isLeftOut),
            ValuePrint = PrintOf(value, "value", isLeftOut),
            Xid = NumberIn(isBoundary ? MemberOf(payload, "id") : FromSource("txId")),
            Lsn = (ulong?)NumberIn(FromSource("lsn")),
            Table = isBoundary ? null : record.Table?.ToString() ?? named,
            IsOfChange = !isHeartbeat && !isRead && !IsOfAnotherConnector(record),
        };

        var place = (record.Topic, sample.KeyPrint, IsOurs: record.CommitLsn != default);
        if (record.Value is null)
            sample.Xid = _lastXids.GetValueOrDefault(place);
        _lastXids[place] = sample.Xid;
        return sample;

        JsonElement FromSource(string name) => isCloudEvent ? MemberOf(payload, $"iodebezium{name}") : MemberOf(source, name);
    }

    private bool IsOfAnotherConnector(RawRecord record) => record.Headers.Any(header =>
        header is ("__debezium.context.connectorLogicalName", { } name) && Encoding.UTF8.GetString(name) != prefix);
}
