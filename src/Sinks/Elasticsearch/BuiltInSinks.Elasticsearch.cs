using CdcService.Replication;
using CdcService.Sinks.Elasticsearch;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Keeps an index in Elasticsearch or OpenSearch equal to each table.</summary>
    public static SinkRegistration Elasticsearch(string name, ElasticsearchSinkOptions options) =>
        ElasticsearchSink.Register(name, () => options);
}
