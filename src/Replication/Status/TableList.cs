using CdcService.Replication.Monitoring;

namespace CdcService.Replication.Status;

/// <summary>How a table is doing. A table has the first state that applies, and the list of tables is in this order.</summary>
internal enum TableState
{
    BackfillDue,
    PassedOver,
    SinkDown,
    Copying,
    Repairing,

    /// <summary>The pipeline does not read changes at the moment.</summary>
    Waiting,
    Streaming,
}

/// <summary>One table in the answer of <c>/tables</c>.</summary>
/// <param name="Table">Its name, as <c>schema.table</c>.</param>
/// <param name="State">How it is doing.</param>
/// <param name="Sinks">The sinks that take it.</param>
/// <param name="Changes">The most of its changes and copied rows that any one sink has acknowledged since the start.</param>
/// <param name="ChangesPerSecond">The same for each second, over the last few seconds.</param>
/// <param name="Fraction">How far the slowest of its copies has come. Null if it has none.</param>
/// <param name="Advice">Why a backfill is due or a sink passes it over, and what to do.</param>
internal readonly record struct TableRow(
    string Table, TableState State, IReadOnlyList<string> Sinks, long Changes, double ChangesPerSecond, double? Fraction, string? Advice);

/// <summary>The answer of <c>/tables</c>. Its size does not grow with the number of tables.</summary>
/// <param name="Total">How many tables there are.</param>
/// <param name="Matched">How many of them have the text that was asked for in their name.</param>
/// <param name="States">How many of all tables are in each state.</param>
/// <param name="Tables">The first of those that match: the tables that need attention, and then the busiest.</param>
internal sealed record TableList(int Total, int Matched, Dictionary<TableState, int> States, TableRow[] Tables)
{
    public static TableList Of(TableFacts[] tables, PipelineStatus status, TableCounts? counts, string match, int most)
    {
        var down = status.Sinks.Where(sink => !sink.IsUp).Select(sink => sink.Name).ToHashSet();
        var isDown = new Predicate<string>(down.Contains);
        var states = Enum.GetValues<TableState>().ToDictionary(state => state, _ => 0);
        var matched = new List<TableRow>(tables.Length);
        foreach (var table in tables)
        {
            var state = StateOf(table, status.State, table.Sinks.Exists(isDown));
            states[state]++;
            if (table.Name.Contains(match, StringComparison.OrdinalIgnoreCase))
                matched.Add(RowOf(table, state, counts));
        }

        var first = matched
            .OrderBy(row => row.State)
            .ThenByDescending(row => row.ChangesPerSecond)
            .ThenByDescending(row => row.Changes)
            .Take(most);
        return new TableList(tables.Length, matched.Count, states, [.. first]);
    }

    private static TableState StateOf(TableFacts table, PipelinePhase phase, bool hasSinkDown) => table switch
    {
        { Due: not null } => TableState.BackfillDue,
        { PassedOver: not null } => TableState.PassedOver,
        _ when hasSinkDown => TableState.SinkDown,
        { Fraction: not null } when phase is PipelinePhase.Snapshot or PipelinePhase.Streaming => TableState.Copying,
        _ when phase != PipelinePhase.Streaming => TableState.Waiting,
        { IsRepairing: true } => TableState.Repairing,
        _ => TableState.Streaming,
    };

    private static TableRow RowOf(TableFacts table, TableState state, TableCounts? counts)
    {
        // Each sink gets the same changes, so their sum would count a change several times.
        var changes = 0L;
        var perSecond = 0.0;
        foreach (var sink in table.Sinks)
        {
            var count = counts?.Of(sink, table.Name) ?? default;
            changes = Math.Max(changes, count.Changes);
            perSecond = Math.Max(perSecond, count.PerSecond);
        }

        return new TableRow(table.Name, state, table.Sinks, changes, perSecond, table.Fraction, table.Due ?? table.PassedOver);
    }
}
