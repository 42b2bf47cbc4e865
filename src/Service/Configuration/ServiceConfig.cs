using System.Net;
using CdcService.Replication;
using Serilog.Events;

namespace CdcService.Configuration;

internal enum LogFormat
{
    /// <summary>Text on a terminal, and JSON otherwise.</summary>
    Auto,
    Text,
    Json,
}

/// <summary>The whole configuration of the service, as it was read from cdc.json.</summary>
internal sealed record ServiceConfig(
    PipelineOptions Pipeline,
    IPEndPoint? Listen,
    LogEventLevel LogLevel,
    LogFormat LogFormat,
    Dictionary<string, DeadLetterDirectory> DeadLetters);
