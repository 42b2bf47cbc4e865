using CdcService.Replication.Connections;
using CdcService.Replication.Diagnosis;
using CdcService.Replication.Operations;
using CdcService.Replication.Requests;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Replication;

/// <summary>
/// What an operator does to a pipeline, as the commands of <c>cdc</c> do it. It works through the pipeline's state and its source,
/// so the pipeline may be running in this process or another, or not at all. Each method throws <see cref="CdcException"/> for an
/// error that needs the operator.
/// </summary>
public sealed class PipelineAdmin
{
    private readonly PipelineOptions _options;
    private readonly ILogger _logger;

    /// <summary>Takes the same options as the <see cref="Pipeline"/>.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public PipelineAdmin(PipelineOptions options, ILogger? logger = null)
    {
        options.Validate();
        _options = options;
        _logger = logger ?? NullLogger.Instance;
    }

    /// <summary>Checks the server, the role, the tables and each sink. It changes nothing.</summary>
    public async Task<IReadOnlyList<Finding>> DiagnoseAsync(CancellationToken cancellationToken = default) =>
        await Doctor.RunAsync(_options, cancellationToken);

    /// <summary>Reads the lag, the WAL that the slot holds, and how each sink and each copy is doing.</summary>
    public Task<PipelineStatus> GetStatusAsync(CancellationToken cancellationToken = default) =>
        ExplainAsync(StoredStatus.ReadAsync(_options, cancellationToken));

    /// <summary>Lists the tables that are captured and go to a sink.</summary>
    public async Task<IReadOnlyList<(string Schema, string Name)>> ListTablesAsync(CancellationToken cancellationToken = default) =>
        await ExplainAsync(BackfillRequester.ListAsync(_options, _logger, cancellationToken));

    /// <summary>Asks for the existing rows of some tables to be sent again. The running pipeline does it, or the next run.</summary>
    /// <param name="tables">Patterns as in <see cref="SourceOptions.Tables"/>.</param>
    /// <param name="sink">The only sink to send them to. Null for all.</param>
    /// <param name="where">A condition in SQL. Null for all rows.</param>
    /// <param name="truncates">Whether a truncate event goes first, so that rows which are gone leave the sinks.</param>
    /// <param name="cancellationToken">Cancels the checks that come before the request is made.</param>
    /// <returns>The tables that the patterns match.</returns>
    public async Task<IReadOnlyList<string>> BackfillAsync(
        IEnumerable<string> tables, string? sink = null, string? where = null, bool truncates = false,
        CancellationToken cancellationToken = default) =>
        await ExplainAsync(BackfillRequester.RequestAsync(_options, [.. tables], sink, where, truncates, _logger, cancellationToken));

    /// <summary>Renders one joined document as JSON, before any sink's rules. Returns null if there is none with that key.</summary>
    /// <param name="name">The document's name.</param>
    /// <param name="key">PostgreSQL's text for each column of the root's key, in the table's order.</param>
    /// <param name="cancellationToken">Cancels the queries.</param>
    public Task<string?> RenderDocumentAsync(string name, IReadOnlyList<string> key, CancellationToken cancellationToken = default) =>
        ExplainAsync(DocumentLookup.FindAsync(_options, name, key, _logger, cancellationToken));

    /// <summary>Compares a sink with the source, while writes go on.</summary>
    /// <param name="sink">The name of a sink that has a <see cref="SinkRegistration.Reader"/>.</param>
    /// <param name="repairs">Whether the rows that differ are sent again and compared again. If need be, this runs the pipeline.</param>
    /// <param name="onDifference">Gets each difference that is found before any repair.</param>
    /// <param name="onCompared">Then gets each table's counts.</param>
    /// <param name="cancellationToken">Cancels the work. A repair that was asked for stays due.</param>
    public async Task<VerifyResult> VerifyAsync(
        string sink, bool repairs = false, Action<RowDifference>? onDifference = null,
        Action<IReadOnlyList<TableComparison>>? onCompared = null, CancellationToken cancellationToken = default)
    {
        var registration = SinkNamed(sink);
        var reader = registration.Reader
            ?? throw new CdcException(CdcErrorKind.Configuration, $"The sink \"{sink}\" cannot be read back, so it cannot be verified.");
        var verifying = new SinkVerification(_options, registration, reader, _logger).RunAsync(
            repairs,
            (kind, table, key) => onDifference?.Invoke(new RowDifference(kind, table, key)),
            tables => onCompared?.Invoke(tables.ConvertAll(table => new TableComparison(table))),
            cancellationToken);
        var (isOk, verdict) = await ExplainAsync(verifying);
        return new VerifyResult(isOk, verdict);
    }

    /// <summary>
    /// Builds a new index beside a sink's live one, verifies it, and puts it in the live one's place. If a reindex is under
    /// way, this goes on with it.
    /// </summary>
    /// <param name="sink">The name of a sink that has a <see cref="SinkRegistration.NewIndexReader"/>.</param>
    /// <param name="waits">
    /// Whether to return only when the new index is live, and to run the pipeline if need be. Otherwise the running pipeline
    /// does the work, or the next run.
    /// </param>
    /// <param name="cancellationToken">Cancels the wait. The reindex stays due.</param>
    public Task ReindexAsync(string sink, bool waits = true, CancellationToken cancellationToken = default)
    {
        var operation = new ReindexOperation(_options, SinkNamed(sink), _logger);
        return ExplainAsync(waits ? operation.RunAsync(cancellationToken) : operation.RequestAsync());
    }

    /// <summary>Asks for a reindex to be given up, and its new index removed. The running pipeline or the next run does it.</summary>
    /// <returns>False if there is no reindex to give up.</returns>
    public Task<bool> CancelReindexAsync(string sink) =>
        ExplainAsync(new ReindexOperation(_options, SinkNamed(sink), _logger).CancelAsync());

    /// <summary>
    /// Asks for what a sink's dead letters left out to be sent again, with the rows as they are by then. The running pipeline does
    /// it, or the next run.
    /// </summary>
    /// <returns>How many letters there were.</returns>
    public async Task<int> ReplayAsync(DeadLetterDirectory deadLetters)
    {
        var sink = SinkNamed(deadLetters.Sink);
        var letters = deadLetters.Read();
        await using var store = _options.OpenState();
        await RepairRequest.RequestAsync(store, sink.Name, letters.Select(letter => letter.Damage));
        letters.ForEach(deadLetters.MarkReplayed);
        return letters.Count;
    }

    /// <summary>
    /// Goes on after a gap without emptying a sink: makes a new slot, so that the next run brings each sink level. The pipeline
    /// must be stopped.
    /// </summary>
    /// <returns>Whether a slot that came through <c>pg_upgrade</c> was kept instead.</returns>
    public Task<bool> ResyncAsync(CancellationToken cancellationToken = default) =>
        ExplainAsync(StartOver.ResyncAsync(_options, _logger, cancellationToken));

    /// <summary>
    /// Starts over after a gap: drops the slot and forgets the position, so that the next run empties the sinks and takes a new
    /// snapshot. The pipeline must be stopped.
    /// </summary>
    public Task ResetAsync(CancellationToken cancellationToken = default) =>
        ExplainAsync(StartOver.ResetAsync(_options, _logger, cancellationToken));

    /// <summary>Drops the slot, the state, and the publications and the trigger that the pipeline made. It must be stopped.</summary>
    /// <returns>The publications that were dropped.</returns>
    public async Task<IReadOnlyList<string>> TearDownAsync(CancellationToken cancellationToken = default) =>
        await ExplainAsync(StartOver.TearDownAsync(_options, _logger, cancellationToken));

    /// <summary>Turns an error of the server or the network into one that names the cause and the fix.</summary>
    private static async Task ExplainAsync(Task work)
    {
        try
        {
            await work;
        }
        catch (Exception e) when (ErrorPolicy.Explain(e) is { } explained && explained != e)
        {
            throw explained;
        }
    }

    private static async Task<T> ExplainAsync<T>(Task<T> work)
    {
        await ExplainAsync((Task)work);
        return await work;
    }

    private SinkRegistration SinkNamed(string name) =>
        _options.Sinks.FirstOrDefault(sink => sink.Name == name)
        ?? throw new CdcException(
            CdcErrorKind.Configuration,
            $"There is no sink \"{name}\". The sinks are: {string.Join(", ", _options.Sinks.Select(sink => sink.Name))}.");
}
