using CdcService.Replication;
using CdcService.Sinks.Meilisearch;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Keeps an index in Meilisearch equal to each table.</summary>
    public static SinkRegistration Meilisearch(string name, MeilisearchSinkOptions options) =>
        MeilisearchSink.Register(name, () => options);
}
