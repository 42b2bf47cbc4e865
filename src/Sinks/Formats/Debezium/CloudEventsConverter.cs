using System.Globalization;
using System.Runtime.CompilerServices;
using CdcService.Sinks.Formats.Connect;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>Debezium's <c>CloudEventsConverter</c> with JSON. As there, a record that is no envelope loses its value.</summary>
internal sealed class CloudEventsConverter(DebeziumSettings settings) : Converter
{
    private readonly JsonConverter _data = new(settings.CloudEventsDataSchemas, settings.ReplaceNullWithDefault);
    private readonly ConditionalWeakTable<ConnectSchema, ConnectSchema> _dataSchemas = [];

    public override byte[]? Convert(string topic, ConnectValue value)
    {
        if (value.IsNull || !value.Schema.IsEnvelope)
            return null;
        var source = value.Member("source");
        var time = DateTimeOffset.FromUnixTimeMilliseconds(source.Member("ts_ms").Number);
        var id = $"name:{Fact("name")};lsn:{Fact("lsn")};txId:{Fact("txId")};sequence:{Fact("sequence")}";
        var json = new ConnectJson()
            .Raw("{\"id\":"u8).String(id)
            .Raw(",\"source\":"u8).String($"/debezium/postgresql/{Fact("name")}")
            .Raw(",\"specversion\":\"1.0\",\"type\":\"io.debezium.connector.postgresql.DataChangeEvent\""u8)
            .Raw(",\"time\":"u8).String(time.ToString("yyyy-MM-dd'T'HH:mm:ss.fff'Z'", CultureInfo.InvariantCulture))
            .Raw(",\"datacontenttype\":\"application/json\""u8);
        if (settings.CloudEventsExtensions)
        {
            json.Raw(",\"iodebeziumop\":"u8).Raw(value.Member("op").Json);
            WriteExtensions("iodebezium", source, json);
            WriteExtensions("iodebeziumtx", value["transaction"] ?? ConnectValue.Null(DebeziumSchemas.Transaction), json);
        }

        var data = new ConnectValue(_dataSchemas.GetOrAdd(value.Schema, DataSchemaOf), [value.Member("before"), value.Member("after")]);
        return json.Raw(",\"data\":"u8).Raw(_data.Convert(topic, data)).Raw("}"u8).Take();

        string Fact(string name) => source.Member(name).Text;
    }

    private static ConnectSchema DataSchemaOf(ConnectSchema envelope) => ConnectSchema.Struct(
        "io.debezium.connector.postgresql.Data", null, [.. envelope.Fields!.Where(field => field.Name is "before" or "after")]);

    /// <summary>An attribute's name has only letters and digits, and CloudEvents has no 64-bit numbers.</summary>
    private static void WriteExtensions(string prefix, ConnectValue block, ConnectJson json)
    {
        foreach (var (index, (name, _)) in block.Schema.Fields!.Index())
        {
            var text = block.IsNull || block.Members[index].IsNull ? null : block.Members[index].Text;
            json.Raw(","u8).String(prefix + string.Concat(name.Where(char.IsAsciiLetterOrDigit))).Raw(":"u8).String(text);
        }
    }
}
