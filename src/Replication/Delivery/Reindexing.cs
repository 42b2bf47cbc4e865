using CdcService.Replication.State;

namespace CdcService.Replication.Delivery;

/// <summary>The one way to start a reindex. <c>SinkReindex</c> carries it out, and <see cref="ReindexingSink"/> tells the sink.</summary>
internal static class Reindexing
{
    /// <summary>
    /// Starts a reindex of a sink, in place of any that is under way. The job is saved with the backfill state, so inside
    /// <see cref="BackfillState.Update"/> it is saved together with its cause.
    /// </summary>
    /// <returns>Null if it has started, and otherwise why the sink cannot be reindexed.</returns>
    public static string? Start(PipelineState state, SinkRegistration sink, string cause)
    {
        var refusal = WhyRefused(state, sink);
        if (refusal is null)
            state.Backfills.Reindexes.Start(sink.Name, cause);
        return refusal;
    }

    /// <summary>Says in sentences why a new index could not take the place of a sink's live one. Null if it could.</summary>
    public static string? WhyRefused(PipelineState state, SinkRegistration sink)
    {
        var refusal = $"The sink \"{sink.Name}\" cannot be reindexed.";
        var instead = $"To send its rows again in place: cdc backfill --sink {sink.Name} '*.*'";
        if (sink.NewIndexReader is null)
            return $"{refusal} Only a search sink can build a second index. {instead}";
        foreach (var table in state.Backfills.Tables.Values.Where(table => sink.Takes(table, state.Catalog)))
        {
            if (sink.Rules.WhyNotAMirror(state.Catalog.Describe(table)) is { } why)
                return $"{refusal} What it holds of {table} cannot be rebuilt from the source. {why} {instead}";
            if (table.RowFilter is not null && sink.Reader?.OwnsDestination != true)
                return $"{refusal} {table} is published with a row filter, so its index may hold another pipeline's rows too. {instead}";
        }

        foreach (var plan in state.Documents.Plans.Where(plan => sink.ListsDocument(plan.Name)))
        {
            if (sink.Rules.WhyNotAMirror(plan.Table) is { } why)
                return $"{refusal} What it holds of {plan.Table} cannot be rebuilt from the source. {why} {instead}";
        }

        return null;
    }
}
