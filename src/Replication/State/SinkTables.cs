using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>What becomes of a sink's rows under a name that no table has any more.</summary>
internal enum GoneRemedy
{
    /// <summary>The sink is sent a truncate event.</summary>
    Clear,

    /// <summary>The sink is sent a truncate event only when the operator asks for it.</summary>
    Due,

    /// <summary>The rows stay, because the sink's rules keep removed rows.</summary>
    Keep,
}

/// <summary>A table name that a sink has rows under, after the table was dropped or renamed.</summary>
internal sealed record GoneName(GoneRemedy Remedy)
{
    public static string AdviceFor(string quotedName) =>
        $"no table has this name any more. To remove its rows, run: cdc backfill --truncate '{quotedName}'";
}

/// <summary>Which table each sink has under each name. It is part of <see cref="BackfillState"/>, whose lock guards it.</summary>
internal sealed class SinkTables(SavedBackfillState saved)
{
    private readonly Dictionary<string, Dictionary<string, uint>> _followed = Copy(saved.Followed);
    private readonly Dictionary<string, Dictionary<string, GoneName>> _gone = Copy(saved.Gone);
    private readonly Dictionary<string, Dictionary<string, string>> _passedOver = Copy(saved.PassedOver);
    private readonly Dictionary<string, Dictionary<string, string>> _historyGaps = Copy(saved.HistoryGaps);

    public IEnumerable<string> Sinks => _followed.Keys;

    /// <summary>For each name, the OID of the table that the sink follows under it, or zero if it only has stale rows there.</summary>
    public Dictionary<string, uint> FollowedBy(string sink) => Of(_followed, sink);

    public Dictionary<string, GoneName> GoneFrom(string sink) => Of(_gone, sink);

    public Dictionary<string, string> HistoryGapsOf(string sink) => Of(_historyGaps, sink);

    public bool HasEventsFor(string sink) =>
        HistoryGapsOf(sink).Count > 0 || GoneFrom(sink).Values.Any(name => name.Remedy == GoneRemedy.Clear);

    public void SetPassedOver(string sink, Dictionary<string, string> tables) => _passedOver[sink] = tables;

    public void Forget(string sink)
    {
        _followed.Remove(sink);
        _gone.Remove(sink);
        _passedOver.Remove(sink);
        _historyGaps.Remove(sink);
    }

    /// <summary>Sets which tables a sink takes.</summary>
    /// <returns>
    /// <c>New</c> has the tables that the sink did not follow under their present names, each with whether it has stale
    /// rows under that name. <c>Left</c> has the names that it no longer takes, each with the OID that it had there.
    /// </returns>
    public (List<(PublishedTable Table, bool IsStale)> New, Dictionary<string, uint> Left) Follow(
        string sink, IEnumerable<PublishedTable> tables)
    {
        var taken = tables.ToDictionary(table => table.QuotedName());
        var followed = FollowedBy(sink);
        var left = followed.Where(name => !taken.ContainsKey(name.Key)).ToDictionary();
        var arrived = taken
            .Where(name => followed.GetValueOrDefault(name.Key) != name.Value.Oid)
            .Select(name => (Table: name.Value, IsStale: followed.ContainsKey(name.Key)))
            .ToList();
        foreach (var name in left.Keys)
            followed[name] = 0;
        foreach (var (name, table) in taken)
        {
            followed[name] = table.Oid;
            GoneFrom(sink).Remove(name);
        }

        return (arrived, left);
    }

    /// <summary>
    /// Forgets a name once the sink has acknowledged the truncate event for it. If the name has come back meanwhile, or
    /// has come back and gone again, nothing changes.
    /// </summary>
    public void Cleared(string sink, string name, GoneName sent)
    {
        var gone = GoneFrom(sink);
        if (ReferenceEquals(gone.GetValueOrDefault(name), sent) && gone.Remove(name))
            FollowedBy(sink).Remove(name);
    }

    public SavedBackfillState AddTo(SavedBackfillState backfillState) => backfillState with
    {
        Followed = Copy(_followed),
        Gone = Copy(_gone),
        PassedOver = Copy(_passedOver),
        HistoryGaps = Copy(_historyGaps),
    };

    private static Dictionary<string, T> Of<T>(Dictionary<string, Dictionary<string, T>> bySink, string sink)
    {
        if (!bySink.TryGetValue(sink, out var own))
        {
            own = [];
            bySink[sink] = own;
        }

        return own;
    }

    private static Dictionary<string, Dictionary<string, T>> Copy<T>(Dictionary<string, Dictionary<string, T>>? bySink) =>
        (bySink ?? []).ToDictionary(sink => sink.Key, sink => sink.Value.ToDictionary());
}
