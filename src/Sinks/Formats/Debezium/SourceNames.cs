using System.Text;
using CdcService.Sinks.Formats.Connect;
using CdcService.Sinks.Formats.Registry;

namespace CdcService.Sinks.Formats.Debezium;

/// <summary>The source block's <c>schema</c> and <c>table</c>, ready to be copied into each event.</summary>
internal sealed class SourceNames(string schema, string table)
{
    public static SourceNames None { get; } = new("", "");

    public byte[] Json { get; } = Encoding.UTF8.GetBytes($",\"schema\":{ConnectJson.Quote(schema)},\"table\":{ConnectJson.Quote(table)}");

    public byte[] Avro { get; } = new AvroWriter().String(schema).String(table).Take();
}
