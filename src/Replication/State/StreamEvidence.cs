using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>Leaves that got new files without their old rows. A truncate of the whole table explains that, and the stream shows whether there was one.</summary>
/// <param name="At">Once the stream is here, it has sent any such truncate.</param>
/// <param name="Leaves">For each leaf, the xid that last altered it.</param>
/// <param name="Unsent">See <c>TableChanges.Unsent</c>.</param>
internal sealed record Rewrite(Lsn At, Dictionary<uint, uint> Leaves, uint[]? Unsent = null);

/// <summary>
/// What the stream has shown of the tables, until a look at the catalog has reviewed it. It is saved ahead of the checkpoints
/// that pass it. It is part of <see cref="BackfillState"/>, whose lock guards it.
/// </summary>
internal sealed class StreamEvidence(SavedBackfillState saved)
{
    private const int MostTruncates = 16;

    private readonly Dictionary<(string Sink, uint Table), string> _lastNames = [];

    /// <summary>The shapes that were not the table's as it was known then.</summary>
    public Dictionary<string, SentShape> Shapes { get; } = new(saved.Shapes ?? []);

    public Dictionary<string, SentLabel> Labels { get; } = new(saved.Labels ?? []);

    /// <summary>Each table's latest truncates.</summary>
    public Dictionary<uint, SentTruncate[]> Truncates { get; } = new(saved.Truncates ?? []);

    public Dictionary<uint, Rewrite> Rewrites { get; } = new(saved.Rewrites ?? []);

    /// <summary>The tables and partitions that a sink may have rows of. Dropping or truncating any other takes nothing from the sinks.</summary>
    public Dictionary<uint, bool> Written { get; } = new(saved.Written ?? PublishedTable.WithLeaves(saved.Tables.Values).ToDictionary(oid => oid, _ => true));

    /// <summary>Keeps a shape unless it is the table's own. Returns whether there is something new to save.</summary>
    public bool Add(SentShape shape, bool isAsKnown)
    {
        var previous = _lastNames.GetValueOrDefault((shape.Sink, shape.Table), shape.Name);
        _lastNames[(shape.Sink, shape.Table)] = shape.Name;
        var isFirstWrite = !shape.IsPassedOver && AddWritten([shape.Table, shape.Partition]);
        if (isAsKnown && previous == shape.Name)
            return isFirstWrite;
        shape = shape with { PreviousName = previous == shape.Name ? null : previous };
        Shapes[shape.Id()] = shape;
        return true;
    }

    public void Add(SentLabel label) => Labels[FormattableString.Invariant($"{label.Type} {label.Label}")] = label;

    public void Add(uint table, SentTruncate truncate) => Truncates[table] = [.. (Truncates.GetValueOrDefault(table) ?? []).Union([truncate]).TakeLast(MostTruncates)];

    /// <summary>Returns whether any is new.</summary>
    public bool AddWritten(IEnumerable<uint> tables)
    {
        var before = Written.Count;
        foreach (var oid in tables.Where(oid => oid != 0))
            Written[oid] = true;
        return Written.Count > before;
    }

    /// <summary>Forgets the tables that no longer exist.</summary>
    public void Keep(Func<uint, bool> exists)
    {
        foreach (var oid in Written.Keys.Concat(Truncates.Keys).Where(oid => !exists(oid)).ToList())
        {
            Written.Remove(oid);
            Truncates.Remove(oid);
        }

        foreach (var key in _lastNames.Keys.Where(key => !exists(key.Table)).ToList())
            _lastNames.Remove(key);
    }

    public SavedBackfillState AddTo(SavedBackfillState backfillState) => backfillState with
    {
        Shapes = Shapes.ToDictionary(),
        Labels = Labels.ToDictionary(),
        Truncates = Truncates.ToDictionary(),
        Rewrites = Rewrites.ToDictionary(),
        Written = Written.ToDictionary(),
    };
}
