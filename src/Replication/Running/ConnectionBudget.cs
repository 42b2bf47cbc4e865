using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Running;

/// <summary>How many connections a pipeline needs, for a role or database that has a limit.</summary>
internal static class ConnectionBudget
{
    // The stream and two ordinary connections. With fewer, no table can be copied beside the stream.
    private const int Least = 3;

    /// <summary>The most that it has at once: the stream, the catalog poll, the checks of its health, a snapshot with its workers, and two for each sink and the state.</summary>
    public static int MostOf(PipelineOptions options) => 5 + options.Source.SnapshotWorkers + (2 * options.Sinks.Count) + (options.StateConnection is null ? 0 : 2);

    /// <summary>What is wrong with the limit, and the fix. Null if it is high enough.</summary>
    public static string? ProblemOf(PipelineOptions options, ServerInfo server)
    {
        var (needed, limit) = (MostOf(options), server.ConnectionLimit);
        return limit is null || limit.Connections >= needed
            ? null
            : $"The {limit.Kind.ToLowerInvariant()} may have only {limit.Connections} connection(s), and this pipeline uses up to {needed}. Run ALTER {limit.Kind} {Sql.Identifier(limit.Name)} CONNECTION LIMIT {needed};";
    }

    /// <exception cref="CdcException">The pipeline cannot run at all.</exception>
    public static void Require(PipelineOptions options, ServerInfo server)
    {
        if (server.ConnectionLimit?.Connections < Least)
            throw new CdcException(CdcErrorKind.Failure, ProblemOf(options, server)!);
    }
}
