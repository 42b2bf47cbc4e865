using CdcService.Replication;
using CdcService.Sinks.Audit;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Appends each change once to a log in which every record's hash covers all records before it.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Audit(string name, AuditSinkOptions options, ILogger? logger = null)
    {
        options.Validate();
        return AuditSink.Register(name, options, () => options.Connection, logger);
    }
}
