using CdcService.Replication;
using CdcService.Sinks.Signals;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Starts a backfill for each <c>execute-snapshot</c> signal that is inserted into a table like Debezium's.</summary>
    /// <param name="name">The sink's name.</param>
    /// <param name="table">The table, whose second column is a signal's type and whose third is its JSON.</param>
    /// <param name="pipeline">The options that the sink is added to.</param>
    /// <param name="logger">Is told what becomes of each signal.</param>
    /// <exception cref="CdcException">The table's name is malformed.</exception>
    public static SinkRegistration Signals(string name, string table, PipelineOptions pipeline, ILogger? logger = null)
    {
        logger ??= NullLogger.Instance;
        var sink = new SinkRegistration(name, _ => new(new SignalSink(new PipelineAdmin(pipeline, logger), logger))) { Tables = [table] };
        sink.Rules.SkippedOperations.UnionWith(Enum.GetValues<Operation>().Where(operation => operation != Operation.Insert));
        return sink;
    }
}
