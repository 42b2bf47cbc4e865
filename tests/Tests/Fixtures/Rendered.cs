using System.Text;
using System.Text.Json.Nodes;
using CdcService.Sinks;
using CdcService.Sinks.Formats.Registry;
using CdcService.Sinks.Kafka;

namespace CdcService.Tests;

/// <summary>The records that a Kafka sink would send, with no broker. It is also the registry of their schemas.</summary>
internal sealed class Rendered : ISchemaStore
{
    public Rendered(ChangeFormat format, IEnumerable<Change> changes, SchemaRegistryOptions? registry = null)
    {
        var maker = new RecordMaker(new() { BootstrapServers = "", Format = format, SchemaRegistry = registry }, this);
        foreach (var change in changes)
            maker.Add(change, Records);
    }

    public Rendered(DebeziumSettings settings, IEnumerable<Change> changes, SchemaRegistryOptions? registry = null)
        : this(new DebeziumFormat(settings), changes, registry)
    {
    }

    public static DebeziumSettings Plain { get; } = new("shop", "db") { Schemas = false, KeySchemas = false, ContextHeaders = false };

    public List<KafkaRecord> Records { get; } = [];

    public List<(string Subject, string Schema)> Registered { get; } = [];

    public List<string> Keys => Records.ConvertAll(record => Text(record.Key));

    public List<string> Values => Records.ConvertAll(record => Text(record.Value));

    public static string Text(ReadOnlyMemory<byte> bytes) => Encoding.UTF8.GetString(bytes.Span);

    /// <summary>A record's headers, without cdc's own.</summary>
    public string Headers(int record) =>
        string.Join(' ', Records[record].Headers.Skip(1).Select(each => $"{each.Name}={Text(each.Value)}"));

    public int IdOf(string subject, string schema, RegistryFormat format)
    {
        Registered.Add((subject, schema));
        return Registered.Count;
    }

    public Task<List<JsonNode?>> ReadAvroAsync(bool keys = false) => ApacheAvro.ReadAsync(
        Records.Select(record => keys ? record.Key : record.Value.ToArray()).OfType<byte[]>().Where(bytes => bytes.Length > 0),
        id => Registered[id - 1].Schema);
}
