using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Removal;
using CdcService.Sinks.Audit.Signing;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Audit;

/// <summary>
/// Appends each change once to a log in which every record's hash covers all records before it. Meanwhile it signs and prunes the
/// log, if the options ask for that.
/// </summary>
internal sealed partial class AuditSink : IBookmarkSink
{
    private static readonly TimeSpan LastChance = TimeSpan.FromSeconds(5);

    private readonly AuditWriter _writer;
    private readonly ILogger _logger;
    private readonly HashSet<uint> _warnedOf = [];

    // The first ends the pauses between the jobs. The second, a little later, ends a job that is under way.
    private readonly CancellationTokenSource _stop = new(), _abort = new();
    private readonly Task _jobs;

    private AuditSink(AuditWriter writer, AuditSinkOptions options, ILogger logger)
    {
        _writer = writer;
        _logger = logger;
        _jobs = Task.WhenAll(SignAtIntervalsAsync(options.Checkpoints), PruneAtIntervalsAsync(options));
    }

    public bool CanBeRefilled => false;

    /// <summary>
    /// <paramref name="connection"/> is called each time that the sink is opened, since its password may change. The key is read
    /// only once, because a chain keeps the same key for its whole life.
    /// </summary>
    public static SinkRegistration Register(string name, AuditSinkOptions options, Func<string?> connection, ILogger? logger)
    {
        return new SinkRegistration(name, token =>
        {
            options.Connection = connection();
            return OpenAsync(options, logger, token);
        })
        {
            KeepsHistory = true,

            // Each batch takes the log's lock and is synced or committed. The other half of the buffer fills meanwhile.
            BatchBytes = 4 * 1024 * 1024,
            Reader = new AuditLog(options),
            Check = token => CheckAsync(options, token),
        };
    }

    /// <summary>Opens or creates the log. A last record that a crash left unfinished is removed; its change comes again.</summary>
    /// <exception cref="SinkException">The log is damaged in any other way.</exception>
    public static async ValueTask<ISink> OpenAsync(
        AuditSinkOptions options, ILogger? logger = null, CancellationToken cancellationToken = default)
    {
        logger ??= NullLogger.Instance;
        return new AuditSink(await AuditWriter.OpenAsync(options, isService: true, logger, cancellationToken), options, logger);
    }

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(_writer.End);

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
        new(_writer.AddGapAsync(bookmark, cause, cancellationToken));

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        for (var i = 0; i < batch.Count; i++)
        {
            if (batch[i].Table is { ReplicaIdentity: not ReplicaIdentity.Full, Columns.Count: > 0 } table && _warnedOf.Add(table.Oid))
                NoOldValues(_logger, table.ToString(), SqlName.Quote(table.Schema, table.Name));
        }

        return new(_writer.AddChangesAsync(batch, cancellationToken));
    }

    public async ValueTask DisposeAsync()
    {
        await _stop.CancelAsync();
        _abort.CancelAfter(LastChance);
        await _jobs;
        await _writer.DisposeAsync();
        _stop.Dispose();
        _abort.Dispose();
    }

    private static async Task CheckAsync(AuditSinkOptions options, CancellationToken cancellationToken)
    {
        if (options.Checkpoints is { } checkpoints)
        {
            SigningKey.LoadPrivate(checkpoints.PrivateKey).Dispose();
            HttpClients.Create(LastChance, checkpoints.CaCertificate).Dispose();
        }

        foreach (var path in new[] { options.Directory, options.Archive, options.Checkpoints?.File }.OfType<string>())
            Disk.RequireWritable(path);
        if (options.Connection is not { } connection)
            return;
        await using var database = await SinkDatabase.ConnectAsync(connection, cancellationToken);
        string[] privileges = options.Retention is null ? ["SELECT", "INSERT"] : ["SELECT", "INSERT", "DELETE"];
        await SinkDatabase.CheckTableAsync(database, options.Table, privileges, cancellationToken);
    }

    [LoggerMessage(
        LogLevel.Warning,
        "The audit log gets no old values for {Table}, so it cannot say what an update changed or a delete removed. "
        + "To get them: ALTER TABLE {QuotedTable} REPLICA IDENTITY FULL;")]
    private static partial void NoOldValues(ILogger logger, string table, string quotedTable);

    [LoggerMessage(LogLevel.Warning, "The audit log was not {Job}: {Cause}. It is tried again later.")]
    private static partial void JobFailed(ILogger logger, string job, string cause);

    [LoggerMessage(LogLevel.Information, "The audit log was pruned. {What}")]
    private static partial void Pruned(ILogger logger, string what);

    /// <summary>The last round runs at the stop, so that a stopped log is signed to its end.</summary>
    private async Task SignAtIntervalsAsync(AuditCheckpointOptions? checkpoints)
    {
        while (checkpoints is not null && !_stop.IsCancellationRequested)
        {
            await Task.Delay(checkpoints.Interval, _stop.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            await TryAsync("signed", _writer.SignAsync);
        }
    }

    private async Task PruneAtIntervalsAsync(AuditSinkOptions options)
    {
        if (_writer.SawRemoval || options.Erasable)
            await TryAsync("tidied after an erasure or a prune", token => AuditRemoval.FinishAsync(options, _logger, token));
        if (options.Retention is not { } retention)
            return;
        var pause = TimeSpan.FromSeconds(Math.Clamp(retention.TotalSeconds / 30, 1, 6 * 3600));
        do
        {
            await TryAsync("pruned", PruneAsync);
            await Task.Delay(pause, _stop.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
        while (!_stop.IsCancellationRequested);

        async Task PruneAsync(CancellationToken cancellationToken)
        {
            var request = new PruneRequest(DateTime.UtcNow - retention, "retention", options.Archive);
            if (await Pruner.PruneAsync(options, request, _logger, cancellationToken) is { } note)
                Pruned(_logger, note.Text);
        }
    }

    /// <summary>A job that fails must not stop the changes. If the log cannot be written, the next batch finds that out.</summary>
    private async Task TryAsync(string job, Func<CancellationToken, Task> run)
    {
        try
        {
            await Task.Run(() => run(_abort.Token));
        }
        catch (Exception e)
        {
            JobFailed(_logger, job, _abort.IsCancellationRequested ? "cdc is stopping" : e.Message.TrimEnd('.'));
        }
    }
}
