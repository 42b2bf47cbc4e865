using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;

namespace CdcService.Replication.Running;

/// <summary>Compares the connections that a pipeline needs with the connection limit of its role or database.</summary>
internal static class ConnectionBudget
{
    // A pipeline needs the stream and two ordinary connections. With fewer, no table can be copied beside the stream.
    private const int Least = 3;

    /// <summary>
    /// The most connections that a pipeline has at once: the stream, the catalog poll, the health checks,
    /// a snapshot with its workers, two for each sink and two more if it takes documents, and two for a state that is kept in a database.
    /// </summary>
    public static int MostOf(PipelineOptions options)
    {
        var forSinks = 2 * (options.Sinks.Count + options.Sinks.Count(sink => sink.MayTakeDocuments));
        var forState = options.StateConnection is null ? 0 : 2;
        return 5 + options.Source.SnapshotWorkers + forSinks + forState;
    }

    /// <summary>Says that the limit is too low, and how to raise it. Returns null if there is none, or it is high enough.</summary>
    public static string? ProblemOf(PipelineOptions options, ServerInfo server)
    {
        var needed = MostOf(options);
        var limit = server.ConnectionLimit;
        if (limit is null || limit.Connections >= needed)
            return null;

        return $"The {limit.Kind.ToLowerInvariant()} may have only {limit.Connections} connection(s), "
            + $"and this pipeline uses up to {needed}. "
            + $"Run ALTER {limit.Kind} {Sql.Identifier(limit.Name)} CONNECTION LIMIT {needed};";
    }

    /// <exception cref="CdcException">The limit is so low that the pipeline cannot run at all.</exception>
    public static void Require(PipelineOptions options, ServerInfo server)
    {
        if (server.ConnectionLimit?.Connections < Least)
            throw new CdcException(CdcErrorKind.Failure, ProblemOf(options, server)!);
    }
}
