using CdcService.Replication;
using CdcService.Sinks.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Produces a record for each change, keyed by the row's key, and acknowledges it when all in-sync replicas have it.</summary>
    public static SinkRegistration Kafka(string name, KafkaSinkOptions options, ILogger? logger = null) =>
        KafkaSink.Register(name, options, () => { }, logger);
}
