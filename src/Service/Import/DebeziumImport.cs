using System.Text.Encodings.Web;
using System.Text.Json;
using System.Text.Json.Nodes;

namespace CdcService.Import;

/// <summary>
/// Makes the cdc.json that does what a connector did, and no more. Where the connector sets nothing and cdc's default is not
/// Debezium's, Debezium's is written out.
/// </summary>
internal static class DebeziumImport
{
    private static readonly JsonSerializerOptions Readable = new()
    {
        WriteIndented = true,
        Encoder = JavaScriptEncoder.UnsafeRelaxedJsonEscaping,
    };

    public static string ToConfig(Connector connector, string? brokers)
    {
        var source = new JsonObject();
        var sink = new JsonObject { ["name"] = "kafka", ["type"] = "kafka" };
        var sinks = new JsonArray(sink);
        ConnectionImport.Apply(connector, source);
        ProducerImport.Apply(connector, brokers, sink);
        var signals = SnapshotImport.SignalTable(connector);
        CaptureImport.Apply(connector, signals, source, sink);
        SnapshotImport.Apply(connector, signals, source, sink);
        FormatImport.Apply(connector, sink);
        ColumnImport.Apply(connector, sink.Child("debezium"));
        TransformImport.Apply(connector, sink.Child("debezium"));
        TopicImport.Apply(connector, sink);
        KnownProperties.Apply(connector);
        if (signals is not null)
        {
            var reader = new JsonObject { ["type"] = "signals" };
            reader.PutLiteral("table", signals);
            sinks.Add((JsonNode)reader);
        }

        var config = new JsonObject();
        foreach (var (name, _, reason) in connector.Outcomes.Where(outcome => outcome.Fate == Connector.Unsettled))
            config.Child("unsettled")[name] = reason;
        config["source"] = source;
        config["sinks"] = sinks;
        return config.ToJsonString(Readable);
    }
}
