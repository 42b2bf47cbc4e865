using CdcService.Replication.Catalog;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Types;

namespace CdcService.Replication;

/// <summary>A sink, and which changes go to it.</summary>
/// <param name="name">The name that the sink's checkpoint is kept under: letters, digits, <c>.</c>, <c>_</c> and <c>-</c>.</param>
/// <param name="open">Makes the sink: at the start, and again after each failure.</param>
public sealed class SinkRegistration(string name, Func<CancellationToken, ValueTask<ISink>> open)
{
    private TableFilter? _filter;

    /// <summary>The name that the sink's checkpoint is kept under.</summary>
    public string Name => name;

    /// <summary>Patterns as in <see cref="SourceOptions.Tables"/>. Null takes every table, and logical messages too.</summary>
    /// <exception cref="CdcException">A pattern is malformed.</exception>
    public IReadOnlyList<string>? Tables
    {
        get;
        set
        {
            _filter = value is null ? null : new TableFilter(value);
            field = value;
        }
    }

    /// <summary>About how large a batch may be when encoded. A single change that is larger comes alone.</summary>
    public long BatchBytes { get; set; } = 1024 * 1024;

    /// <summary>About how many bytes of changes may wait for this sink's acknowledgement before reading pauses.</summary>
    public long BufferBytes { get; set; } = 8 * 1024 * 1024;

    /// <summary>Whether large values that an update left unchanged are read from the source.</summary>
    public UnchangedValues Unchanged { get; set; }

    /// <summary>
    /// Whether the sink stays right without the values that <see cref="Unchanged"/> asks for. They cannot be fetched while
    /// <c>synchronous_standby_names</c> lists this pipeline. Such a sink then gets them as unchanged, and any other holds the commit up.
    /// </summary>
    public bool FetchIsOptional { get; set; }

    /// <summary>
    /// Whether the sink keeps rows by key. If so, a table without a key is treated like one that <see cref="WhyRefused"/>
    /// refuses.
    /// </summary>
    public bool RequiresKey { get; set; }

    /// <summary>
    /// Says why the sink cannot take a table and how to fix that, in full sentences, or returns null if it can. A refused
    /// table is an error at the start if the source or the sink lists it by name. Otherwise it is passed over with a warning,
    /// and backfilled once it can be taken.
    /// </summary>
    public Func<Table, string?>? WhyRefused { get; set; }

    /// <summary>
    /// Whether the destination keeps the rows of a table that was dropped or renamed. If so, the sink gets no truncate event for
    /// a name that no table has any more.
    /// </summary>
    public bool KeepsGoneTables { get; set; }

    /// <summary>
    /// Whether others may write to the destination's tables too. After DDL, a table that keeps its key is then compared and not
    /// emptied. A refill that could overwrite what others wrote is reported as due, and not started.
    /// </summary>
    public bool SharesTables { get; set; }

    /// <summary>Whether the sink gets <see cref="Operation.Ddl"/> events, which need <see cref="SourceOptions.DdlTrigger"/>.</summary>
    public bool TakesDdl { get; set; }

    /// <summary>Whether each change of a transaction has a <see cref="Change.TransactionCount"/>.</summary>
    public bool CountsTransactions { get; set; }

    /// <summary>
    /// Whether the sink gets a change only once queries on the source see its transaction. A commit is decoded a moment before
    /// that, or long before if it waits for a synchronous standby. Set it if the sink evicts from a cache, or queries the source.
    /// </summary>
    /// <remarks>
    /// It costs one query for each batch. It has no effect, and the log says so, while <c>synchronous_standby_names</c> lists
    /// this pipeline by name, because each commit then waits for the sink.
    /// </remarks>
    public bool WaitsUntilVisible { get; set; }

    /// <summary>
    /// Whether the sink is a record of who changed what. If so, a value that was fetched later is never put into a change.
    /// Where another sink would get such a value, this one gets the whole row afterwards, as an <see cref="Operation.Read"/>.
    /// </summary>
    public bool KeepsHistory { get; set; }

    /// <summary>
    /// The format that the sink writes, if it has one. Setting it also has the pipeline leave out the operations that the format
    /// does not write, and count transactions if the format needs that.
    /// </summary>
    public ChangeFormat? Format
    {
        get;
        set
        {
            field = value;
            CountsTransactions |= value?.CountsTransactions == true;
            var unwritten = Enum.GetValues<Operation>().Where(operation => value?.Writes(operation) == false);
            Rules.SkippedOperations.UnionWith(unwritten);
        }
    }

    /// <summary>Null sends no heartbeats.</summary>
    public Heartbeat? Heartbeat { get; set; }

    /// <summary>Which changes of its tables the sink gets, and in what shape.</summary>
    public SinkRules Rules { get; } = new();

    /// <summary>For <c>cdc doctor</c>: throws if the destination cannot be reached, and changes nothing.</summary>
    public Func<CancellationToken, Task>? Check { get; set; }

    /// <summary>
    /// For <c>cdc doctor</c>, once <see cref="Check"/> has passed: finds what would keep the destination from taking the sink's
    /// tables, and changes nothing.
    /// </summary>
    public Func<SinkCheckup, CancellationToken, Task>? Examine { get; set; }

    /// <summary>Reads the destination back, so that it can be compared with the source. Null if it cannot be read.</summary>
    public ISinkReader? Reader { get; set; }

    /// <summary>
    /// For an <see cref="IReindexSink"/>: gives the reader of the new index with an id. Null if the sink cannot be reindexed.
    /// </summary>
    public Func<long, ISinkReader>? NewIndexReader { get; set; }

    /// <summary>
    /// Durably keeps a change that the sink refuses for good, after which the sink goes on without it. If this is null, such
    /// a change stops the sink instead. The change is valid until the task completes.
    /// </summary>
    public Func<Change, SinkException, CancellationToken, ValueTask>? DeadLetter { get; set; }

    /// <summary>For the status: counts the dead letters that wait for a replay, as <c>DeadLetterDirectory.Count</c> does.</summary>
    public Func<long>? CountDeadLetters { get; set; }

    /// <summary>For the status: what kind of sink this is, such as <c>kafka</c>.</summary>
    public string? Type { get; set; }

    internal bool TakesMessages => Tables is null || Rules.Messages is not null;

    /// <summary>Where the sink writes, as its configuration says it. It helps to tell two pipelines apart.</summary>
    internal string Destination { get; set; } = "";

    /// <summary>
    /// Gets the captured tables that the sink lists, once at the start, and throws a <see cref="CdcException"/> if it cannot work
    /// with them. Unlike <see cref="WhyRefused"/>, it never has a table passed over.
    /// </summary>
    internal Action<IReadOnlyList<Table>, WarningLog>? RequireFit { get; set; }

    internal TableFilter? Filter => _filter;

    /// <summary>Whether a pattern names the schema of the joined documents. No wildcard for schemas includes them.</summary>
    internal bool MayTakeDocuments => Tables?.Any(IsForDocuments) == true;

    internal bool ListsDocument(string name) =>
        MayTakeDocuments
        && new TableFilter(Tables!.Where(pattern => IsForDocuments(pattern) || pattern.StartsWith('!'))).Matches(DocumentNode.Schema, name);

    internal bool Lists(Table table) =>
        table.IsDocument ? ListsDocument(table.Name) : _filter?.Matches(table.Schema, table.Name, table.KnownNames) ?? true;

    internal bool Lists(PublishedTable table, TableCatalog catalog) =>
        _filter?.Matches(table.Schema, table.Name, catalog.NamesOf(table.Oid)) ?? true;

    internal bool Takes(Table table) => Lists(table) && WhyPassedOver(table) is null;

    internal bool Takes(PublishedTable table, TableCatalog catalog) => Lists(table, catalog) && WhyPassedOver(table, catalog) is null;

    internal string? WhyPassedOver(PublishedTable table, TableCatalog catalog)
    {
        if (RequiresKey && table.UnsentKeyColumn is { } unsent)
        {
            return $"It needs a key for each row, and the server does not send the key column \"{unsent}\" of {table}, "
                + "which is generated or not published.";
        }

        var needsDescription = RequiresKey || WhyRefused is not null || Rules.Tables.Count > 0;
        if (needsDescription)
            return WhyPassedOver(catalog.Describe(table));
        return WhyUnreadable(table.Schema, table.Name, table.Columns.Select(column => column.Name));
    }

    /// <summary>
    /// Says why the sink passes over a table, or returns null if it does not. If a rule lists the table by name and the rules
    /// do not fit, the table is not passed over. The sink stops instead, so that it misses no change.
    /// </summary>
    internal string? WhyPassedOver(Table table)
    {
        var projection = Rules.For(table);
        if (projection?.Problem is { } problem)
            return Rules.HasRuleNaming(table) ? null : problem;
        if (RequiresKey && table.Key.Length == 0)
            return $"It needs a key for each row, and {table} has none. Add a primary key, or list the sink's tables without it.";
        if (RequiresKey && projection?.MergesRows == true)
            return $"It needs a key for each row, and its rules hide that of {table}. Keep the key's columns, or mask them with a hash.";

        var shaped = projection?.Table ?? table;
        var columnNames = shaped.Columns.Select(column => column.Name);
        return WhyUnreadable(shaped.Schema, shaped.Name, columnNames) ?? WhyRefused?.Invoke(shaped);
    }

    internal ValueTask<ISink> OpenAsync(CancellationToken cancellationToken) => open(cancellationToken);

    /// <summary>
    /// Whether the sink needs the unchanged values of a change. Even an insert can have some, because the server sends an
    /// update that moves a row into a publication's row filter as an insert.
    /// </summary>
    internal bool NeedsWholeRow(Change change) =>
        change is { HasUnchanged: true, Key: not null }
        && (AsksToFetch(change) || change.Operation == Operation.Insert || Rules.For(change.Table)?.NeedsWholeRows == true);

    internal bool AsksToFetch(Change change) =>
        Unchanged == UnchangedValues.Fetch || (Unchanged == UnchangedValues.FetchOnKeyChange && change.OldKey is not null);

    internal IEnumerable<string> Problems()
    {
        if (name.Length is 0 or > 64 || !name.All(c => char.IsLetterOrDigit(c) || c is '.' or '_' or '-'))
            yield return Invalid("needs a name of 1 to 64 letters, digits, dots, underscores and hyphens");
        if (Tables?.All(pattern => pattern.StartsWith('!')) == true)
        {
            yield return Invalid(
                "has a list of tables that includes none. List at least one pattern, or leave the list out to take all tables");
        }

        if (TakesDdl && RequiresKey)
            yield return Invalid("keeps rows by key, and has no place for DDL events. Give those to another sink");
        if (TakesDdl && Format?.Writes(Operation.Ddl) == false)
            yield return Invalid("asks for DDL events, and its format has no such record. Give those to a sink in another format");
        if (Heartbeat is not null && (RequiresKey || Heartbeat.Interval <= TimeSpan.Zero || Heartbeat.Interval > TimeSpan.FromDays(30)))
            yield return Invalid("cannot have this heartbeat. It needs an interval of up to 30 days, and a sink that takes messages");
        if (BatchBytes < 1 || BufferBytes < 1)
            yield return Invalid("needs a batch size and a buffer size above zero");

        string Invalid(string problem) => $"The sink \"{name}\" {problem}.";
    }

    private static bool IsForDocuments(string pattern) => pattern.StartsWith($"{DocumentNode.Schema}.", StringComparison.Ordinal);

    /// <summary>
    /// Says why a table's names cannot be written. A sink with dead letters takes such a table anyway, and keeps each of its
    /// events as a dead letter.
    /// </summary>
    private string? WhyUnreadable(string schema, string table, IEnumerable<string> columns) =>
        DeadLetter is null ? BadBytes.WhyNamesAreUnreadable(schema, table, columns) : null;
}
