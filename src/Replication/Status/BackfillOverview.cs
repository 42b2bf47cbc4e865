using CdcService.Replication.State;

namespace CdcService.Replication.Status;

/// <summary>
/// What the status shows of one version of the backfill state. Working that out takes time with many tables, so a running
/// pipeline keeps it until the state changes.
/// </summary>
internal sealed class BackfillOverview(SavedBackfillState saved)
{
    public static BackfillOverview Empty { get; } = new(SavedBackfillState.Empty);

    public CopyStatus[] Copies { get; } = CopyStatus.Of(saved);

    public CopyProgress? Progress { get; } = saved.Progress is { } progress ? new CopyProgress(progress) : null;

    public Dictionary<string, string> Due { get; } = saved.AllDue();

    /// <summary>It is made on first use, because only the list of tables needs it.</summary>
    public TableFacts[] Tables => field ??= TableFacts.Of(saved, Due, Copies);

    /// <summary>Adds what the backfill state knows of a sink to its status.</summary>
    public SinkStatus Complete(SinkStatus sink)
    {
        var reindex = saved.Reindexes?.GetValueOrDefault(sink.Name);
        return sink with
        {
            ResyncDue = saved.Resyncs?.GetValueOrDefault(sink.Name)?.Cause,
            Reindex = reindex?.Describe(),
            IsReindexStuck = reindex?.Problem is not null,
            PassedOver = saved.PassedOver?.GetValueOrDefault(sink.Name) ?? sink.PassedOver,
        };
    }
}

/// <summary>Gives the overview of a backfill state, and works it out again only after the state has changed.</summary>
internal sealed class BackfillWatch
{
    private readonly Lock _lock = new();
    private readonly BackfillState _state;
    private BackfillOverview _overview = BackfillOverview.Empty;
    private int _hasChanged = 1;

    public BackfillWatch(BackfillState state)
    {
        _state = state;
        state.Changed += () => Volatile.Write(ref _hasChanged, 1);
    }

    public BackfillOverview Overview()
    {
        lock (_lock)
        {
            if (Interlocked.Exchange(ref _hasChanged, 0) == 1)
                _overview = new BackfillOverview(_state.ToSaved());
            return _overview;
        }
    }
}
