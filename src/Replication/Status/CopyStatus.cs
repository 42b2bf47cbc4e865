using CdcService.Replication.State;

namespace CdcService.Replication;

/// <summary>One sink's unfinished copy of one table.</summary>
public sealed record CopyStatus
{
    private CopyStatus()
    {
    }

    /// <summary>The table, as <c>schema.table</c>.</summary>
    public string Table { get; internal init; } = "";

    /// <summary>The sink's name.</summary>
    public string Sink { get; internal init; } = "";

    /// <summary>How much the sink has acknowledged, from 0 to 1.</summary>
    public double Fraction { get; internal init; }

    internal static CopyStatus[] Of(SavedBackfillState? backfills)
    {
        var copies = new List<CopyStatus>();
        foreach (var (sink, jobs) in backfills?.Jobs ?? [])
        {
            foreach (var job in jobs.Values)
            {
                var table = backfills!.Tables.GetValueOrDefault(job.Table)?.ToString() ?? "?";
                copies.Add(new CopyStatus { Table = table, Sink = sink, Fraction = SavedProgress.FractionOf(job.Done(), job.Size) });
            }
        }

        foreach (var (sink, documents) in backfills?.Documents ?? [])
        {
            foreach (var (name, document) in documents.Where(each => each.Value.Jobs.Length > 0))
            {
                // The size is an estimate, so an unfinished job must not look done.
                var fraction = (double)document.Jobs.Sum(job => job.Sent) / Math.Max(1, document.Jobs.Sum(job => job.Size));
                var table = $"{DocumentNode.Schema}.{name}";
                copies.Add(new CopyStatus { Table = table, Sink = sink, Fraction = Math.Round(Math.Min(0.99, fraction), 4) });
            }
        }

        // The copies that are under way come first, since a list that is cut short should show those.
        return [.. copies.OrderByDescending(copy => copy.Fraction)];
    }
}

/// <summary>How far all the copies of tables together have come. The log shows the same figures.</summary>
public sealed record CopyProgress
{
    internal CopyProgress(SavedProgress saved)
    {
        Fraction = saved.Fraction;
        TablesLeft = saved.TablesLeft;
    }

    /// <summary>How much the sinks have acknowledged, from 0 to 1. Tables that are finished count too.</summary>
    public double Fraction { get; }

    /// <summary>The tables that some sink has not acknowledged whole.</summary>
    public int TablesLeft { get; }
}
