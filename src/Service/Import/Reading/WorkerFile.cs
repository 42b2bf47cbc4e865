using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>Adds what a connector inherits from its Connect worker: the brokers, the producer's properties and the converters.</summary>
internal static class WorkerFile
{
    public static void AddTo(Connector connector, string path)
    {
        var worker = new Dictionary<string, string>();
        foreach (var (key, value) in JavaProperties.Parse(ConnectorFile.ReadText(path, connector.Note)))
            worker[key] = value;
        if (!worker.ContainsKey("key.converter") || !worker.ContainsKey("value.converter"))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{path} has no key.converter or no value.converter, so it is not a Connect worker's properties file. Check --worker.");
        }

        // Connect takes a converter's settings from the place that names its class, and from nowhere else.
        string[] converters = ["key.converter", "value.converter", "header.converter"];
        foreach (var converter in converters.Where(converter => connector.Peek(converter) is null))
        {
            foreach (var key in connector.KeysUnder(converter))
                connector.Retire(key, $"Connect ignores it, since the connector names no {converter}");
            foreach (var key in KeysUnder(converter))
                Inherit(key, key);
        }

        foreach (var key in KeysUnder("producer."))
            Inherit(key, "producer.override." + key["producer.".Length..]);
        Inherit("bootstrap.servers", "bootstrap.servers");
        Inherit("topic.creation.enable", "topic.creation.enable");
        Inherit("exactly.once.source.support", "exactly.once.source.support");

        IEnumerable<string> KeysUnder(string prefix) => worker.Keys.Where(key => key.StartsWith(prefix, StringComparison.Ordinal));

        void Inherit(string key, string connectorKey)
        {
            if (worker.TryGetValue(key, out var value) && !connector.Has(connectorKey))
                connector.Set(connectorKey, $"{key} (worker)", value);
        }
    }
}
