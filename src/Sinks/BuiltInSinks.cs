using CdcService.Replication;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Elasticsearch;
using CdcService.Sinks.Files;
using CdcService.Sinks.Kafka;
using CdcService.Sinks.Sqlite;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks;

/// <summary>Sinks for <see cref="PipelineOptions.Sinks"/>, each registered as <c>cdc</c> itself does it. A sink's checkpoint is kept under its name.</summary>
public static class BuiltInSinks
{
    /// <summary>Produces a record for each change, keyed by the row's key, and acknowledges it when all in-sync replicas have it.</summary>
    public static SinkRegistration Kafka(string name, KafkaSinkOptions options, ILogger? logger = null) => KafkaSink.Register(name, options, () => { }, logger);

    /// <summary>Appends events to a JSON Lines file, and acknowledges them after fsync. The default format is <see cref="JsonFormat"/>.</summary>
    public static SinkRegistration File(string name, string path, ChangeFormat? format = null) => FileSink.Register(name, path, format ?? new JsonFormat());

    /// <summary>Writes JSON Lines to standard output. The default format is <see cref="JsonFormat"/>.</summary>
    public static SinkRegistration Stdout(string name, ChangeFormat? format = null) => StdoutSink.Register(name, format ?? new JsonFormat());

    /// <summary>Appends each change once to a log in which every record's hash covers all records before it.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Audit(string name, AuditSinkOptions options, ILogger? logger = null) => AuditSink.Register(name, options, () => options.Connection, logger);

    /// <summary>Keeps a full-text index of the rows in a SQLite file, and applies each change once.</summary>
    public static SinkRegistration Sqlite(string name, string path) => SqliteSink.Register(name, path);

    /// <summary>Keeps an index in Elasticsearch or OpenSearch equal to each table.</summary>
    public static SinkRegistration Elasticsearch(string name, ElasticsearchSinkOptions options) => ElasticsearchSink.Register(name, () => options);
}
