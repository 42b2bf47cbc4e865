using CdcService.Replication.Catalog;

namespace CdcService.Replication.State;

/// <summary>
/// The leaves of a table (its partitions, or the table itself) that got new files without their old rows. A truncate of
/// the whole table would explain that, and the stream shows whether there was one.
/// </summary>
/// <param name="At">Once the stream has reached this position, it has sent any such truncate.</param>
/// <param name="Leaves">For each leaf, the xid that last altered it.</param>
/// <param name="Unsent">See <c>TableChanges.Unsent</c>.</param>
internal sealed record Rewrite(Lsn At, Dictionary<uint, uint> Leaves, uint[]? Unsent = null);

/// <summary>
/// What the stream has shown of the tables, kept until it has been compared with a look at the catalog. It is saved
/// before any checkpoint that passes the changes which showed it. It is part of <see cref="BackfillState"/>, whose
/// lock guards it.
/// </summary>
internal sealed class StreamEvidence(SavedBackfillState saved)
{
    private const int MostTruncates = 16;

    private readonly Dictionary<(string Sink, uint Table), string> _lastNames = [];

    /// <summary>The shapes in which tables were sent, where they differed from what was known of the table at the time.</summary>
    public Dictionary<string, SentShape> Shapes { get; } = new(saved.Shapes ?? []);

    public Dictionary<string, SentLabel> Labels { get; } = new(saved.Labels ?? []);

    /// <summary>Each table's latest truncates.</summary>
    public Dictionary<uint, SentTruncate[]> Truncates { get; } = new(saved.Truncates ?? []);

    public Dictionary<uint, Rewrite> Rewrites { get; } = new(saved.Rewrites ?? []);

    /// <summary>
    /// The tables and partitions that a sink may have rows of. Dropping or truncating any other takes nothing from the sinks.
    /// </summary>
    public Dictionary<uint, bool> Written { get; } =
        new(saved.Written ?? PublishedTable.WithLeaves(saved.Tables.Values).ToDictionary(oid => oid, _ => true));

    /// <summary>
    /// Keeps a shape for review, unless it is the known one and the table was last sent under the same name. Returns
    /// whether there is something new to save.
    /// </summary>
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

    public void Add(uint table, SentTruncate truncate)
    {
        var earlier = Truncates.GetValueOrDefault(table) ?? [];
        Truncates[table] = [.. earlier.Union([truncate]).TakeLast(MostTruncates)];
    }

    /// <summary>Adds tables to <see cref="Written"/>, and returns whether any of them is new there.</summary>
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
        var gone = Written.Keys
            .Concat(Truncates.Keys)
            .Where(oid => !exists(oid))
            .ToList();
        foreach (var oid in gone)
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
