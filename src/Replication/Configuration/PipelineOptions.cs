using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Storage;
using CdcService.Replication.Transactions;

namespace CdcService.Replication;

/// <summary>Everything that a <see cref="Pipeline"/> needs. Do not change it once the pipeline is made.</summary>
public sealed class PipelineOptions
{
    /// <summary>
    /// A name that tells this pipeline from another with the same slot, tables and sinks. The other pipeline's errors show it.
    /// </summary>
    public string? Name { get; set; }

    /// <summary>
    /// Whether to take over a slot, publication or state that another pipeline has marked as its own. One that is in use is never
    /// taken over.
    /// </summary>
    public bool TakesOver { get; set; }

    /// <summary>Where changes come from.</summary>
    public required SourceOptions Source { get; init; }

    /// <summary>Where changes go. At least one.</summary>
    public IList<SinkRegistration> Sinks { get; private set; } = [];

    /// <summary>Documents that are joined from several tables. A sink gets those that its tables list as <c>documents.NAME</c>.</summary>
    public IList<DocumentNode> Documents { get; } = [];

    /// <summary>Where checkpoints are kept. One pipeline uses it at a time.</summary>
    public string StateDirectory { get; set; } = ".cdc";

    /// <summary>
    /// A connection to a database that keeps the state instead of <see cref="StateDirectory"/>, so that instances on several
    /// machines can share it.
    /// </summary>
    public string? StateConnection { get => RereadStateConnection?.Invoke() ?? field; set; }

    /// <summary>
    /// The table for the state in the database of <see cref="StateConnection"/>, as <c>schema.table</c>. It is created if it does
    /// not exist, and pipelines with different slot names can share it.
    /// </summary>
    public string StateTable { get; set; } = "cdc.state";

    /// <summary>
    /// Where transactions that do not fit in <see cref="SpoolMemoryBytes"/> wait for their commit. The default is
    /// <see cref="StateDirectory"/>.
    /// </summary>
    public string? SpoolDirectory { get; set; }

    /// <summary>How much memory the transactions that wait for their commit may take together.</summary>
    public long SpoolMemoryBytes { get; set; } = 8 * 1024 * 1024;

    /// <summary>How long a sink with a full buffer may keep the others waiting before they go on without it.</summary>
    public TimeSpan DetachAfter { get; set; } = TimeSpan.FromSeconds(5);

    /// <summary>How long a stop waits for sinks to acknowledge what they have been given.</summary>
    public TimeSpan DrainTimeout { get; set; } = TimeSpan.FromSeconds(15);

    /// <summary>See <see cref="SourceOptions.RereadConnection"/>.</summary>
    internal Func<string>? RereadStateConnection { get; set; }

    /// <summary>How long one method of reading a backlog is measured before the other may take over.</summary>
    internal TimeSpan TrialTime { get; set; } = TimeSpan.FromSeconds(3);

    /// <summary>Whether even a short backlog is begun in bulk, as it is once bulk reading has won a trial.</summary>
    internal bool PrefersBulk { get; set; }

    internal string SpoolPath => SpoolDirectory ?? StateDirectory;

    internal SpoolSpace NewSpoolSpace() => new(SpoolPath, SpoolMemoryBytes);

    internal StateStore OpenState()
    {
        if (Source.IsTemporary)
            return new MemoryStateStore();
        return StateConnection is { } connection
            ? new PostgresStateStore(connection, StateTable, Source.Slot) { Reread = RereadStateConnection }
            : new DirectoryStateStore(StateDirectory);
    }

    /// <summary>Opens the state for a caller that only reads it. Nothing is created if the state does not exist yet.</summary>
    internal StateStore OpenStateToRead() =>
        StateConnection is { } connection ? new PostgresStateStore(connection, StateTable, Source.Slot) { Creates = false } : OpenState();

    /// <summary>The sinks that take a table.</summary>
    internal IEnumerable<SinkRegistration> SinksOf(PublishedTable table, TableCatalog catalog) =>
        Sinks.Where(sink => sink.Takes(table, catalog));

    internal void Validate()
    {
        // These values are parsed only for the exception that a malformed one causes.
        _ = new TableFilter(Source.Tables);
        _ = ConnectionText.Parse(Source.Connection);
        if (StateConnection is not null)
        {
            _ = ConnectionText.Parse(StateConnection);
            _ = new OwnTable(StateTable);
        }

        var problems = Problems().ToList();
        if (problems.Count > 0)
            throw new CdcException(CdcErrorKind.Configuration, string.Join('\n', problems));
    }

    /// <summary>Lists what is wrong with the options, except for texts that cannot be parsed. <see cref="Validate"/> finds those.</summary>
    internal IEnumerable<string> Problems()
    {
        foreach (var problem in Source.Problems())
            yield return problem;
        foreach (var problem in Sinks.SelectMany(sink => sink.Problems()))
            yield return problem;
        foreach (var problem in Documents.SelectMany(document => document.Problems()))
            yield return problem;
        if (Documents.CountBy(document => document.Name).FirstOrDefault(same => same.Value > 1).Key is { } twice)
            yield return $"Two documents are named \"{twice}\". Give each its own name.";
        if (Name is { } name && (name.Length is 0 or > 100 || name.Any(char.IsControl)))
            yield return "name must have 1 to 100 characters, and no control characters.";
        if (SpoolMemoryBytes is < 0 or > 1L << 30)
            yield return "spool.memory must be at most 1GB.";
        if (!Source.DdlTrigger && Sinks.FirstOrDefault(sink => sink.TakesDdl) is { } asking)
        {
            yield return $"The sink \"{asking.Name}\" asks for DDL events, which only the event trigger makes. "
                + "Set source.ddlTrigger to true.";
        }

        if (Sinks.Count == 0)
            yield return "There is no sink. Add one to \"sinks\", such as { \"name\": \"out\", \"type\": \"stdout\" }.";
        var repeated = Sinks
            .GroupBy(sink => sink.Name)
            .FirstOrDefault(same => same.Count() > 1);
        if (repeated is not null)
            yield return $"Two sinks are named \"{repeated.Key}\". A checkpoint is kept by name, so give each its own.";
    }

    /// <summary>A copy with one more sink.</summary>
    internal PipelineOptions With(SinkRegistration sink)
    {
        var copy = (PipelineOptions)MemberwiseClone();
        copy.Sinks = [.. Sinks, sink];
        return copy;
    }
}
