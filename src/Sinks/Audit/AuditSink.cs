using System.Buffers;
using System.Text;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;
using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Sinks.Audit;

/// <summary>Appends each change once to a log in which every record's hash covers all records before it.</summary>
internal sealed partial class AuditSink : IBookmarkSink
{
    private readonly AuditStore _store;
    private readonly AuditChain _chain;
    private readonly JsonFormat _format;
    private readonly ILogger _logger;
    private readonly HashSet<uint> _warnedOf = [];
    private ArrayBufferWriter<byte> _lines = new();

    private AuditSink(AuditSinkOptions options, ILogger logger)
    {
        _store = AuditStore.For(options);
        _chain = new AuditChain(options.Key);
        _format = options.Format;
        _logger = logger;
    }

    public bool CanBeRefilled => false;

    /// <exception cref="CdcException">The options are wrong.</exception>
    public static void Validate(AuditSinkOptions options) => _ = AuditStore.For(options);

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
            Reader = new AuditLog(options),
            Check = async token =>
            {
                if (options.Directory is { } directory)
                {
                    Disk.RequireWritable(directory);
                    return;
                }

                await using var database = await SinkDatabase.ConnectAsync(options.Connection!, token);
                await SinkDatabase.CheckTableAsync(database, options.Table, ["SELECT", "INSERT"], token);
            },
        };
    }

    /// <summary>Opens or creates the log. A last record that a crash left unfinished is removed; its change comes again.</summary>
    /// <exception cref="SinkException">The log is damaged in any other way.</exception>
    public static async ValueTask<ISink> OpenAsync(
        AuditSinkOptions options, ILogger? logger = null, CancellationToken cancellationToken = default)
    {
        var sink = new AuditSink(options, logger ?? NullLogger.Instance);
        try
        {
            await sink._store.OpenAsync(sink._chain, cancellationToken);
            return sink;
        }
        catch
        {
            await sink.DisposeAsync();
            throw;
        }
    }

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(_chain.ReadBookmark());

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        var first = _chain.Count + 1;
        _lines.ResetWrittenCount();
        AuditGap.Write(_lines, bookmark.Last, _chain.Count > 0 ? _chain.Last : null, cause);
        WriteRecordedAt();
        _chain.Seal(_lines, 0, bookmark.History, bookmark.Last);
        var acknowledgement = await _store.AppendAsync(_lines.WrittenMemory, first, cancellationToken);
        await acknowledgement.Durable;
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var history = batch.Bookmark.History;
        var first = _chain.Count + 1;
        if (_lines.Capacity > 16 * 1024 * 1024)
            _lines = new();
        _lines.ResetWrittenCount();
        for (var i = 0; i < batch.Count; i++)
            Record(batch[i], history);
        return await _store.AppendAsync(_lines.WrittenMemory, first, cancellationToken);
    }

    public ValueTask DisposeAsync()
    {
        _chain.Dispose();
        return _store.DisposeAsync();
    }

    /// <summary>The names of the columns that an update changed, as a JSON array. Null when the old row is not known.</summary>
    private static string? ChangedColumns(Change change)
    {
        if (change.Table!.ReplicaIdentity != ReplicaIdentity.Full)
            return null;
        if (change.Before is not { } before || change.After is not { } after || before.Count != after.Count)
            return null;
        var names = before.Zip(after)
            .Where(pair => IsChanged(pair.First, pair.Second))
            .Select(pair => JsonText.Quote(pair.First.Column.Name));
        return $"[{string.Join(',', names)}]";
    }

    private static bool IsChanged(Value before, Value after) =>
        after.Kind != ValueKind.Unchanged && (before.Kind != after.Kind || !before.Text.SequenceEqual(after.Text));

    private static string Quote(string name) => $"\"{name.Replace("\"", "\"\"", StringComparison.Ordinal)}\"";

    [LoggerMessage(
        LogLevel.Warning,
        "The audit log gets no old values for {Table}, so it cannot say what an update changed or a delete removed. "
        + "To get them: ALTER TABLE {QuotedTable} REPLICA IDENTITY FULL;")]
    private static partial void NoOldValues(ILogger logger, string table, string quotedTable);

    private void Record(Change change, History history)
    {
        if (change.Table is { ReplicaIdentity: not ReplicaIdentity.Full, Columns.Count: > 0 } table && _warnedOf.Add(table.Oid))
            NoOldValues(_logger, table.ToString(), $"{Quote(table.Schema)}.{Quote(table.Name)}");

        var start = _lines.WrittenCount;
        _lines.Write(change.Encode(_format).Span[..^1]);
        if (change.Operation == Operation.Update)
            Encoding.UTF8.GetBytes($",\"changed\":{ChangedColumns(change) ?? "null"}", _lines);
        if (change.Transaction is null)
            WriteRecordedAt();
        _chain.Seal(_lines, start, history, change.Position);
    }

    private void WriteRecordedAt()
    {
        var time = new SpanWriter(_lines, 64);
        time.Write(",\"recordedAt\":"u8);
        time.WriteQuoted(DateTime.UtcNow);
        time.Advance();
    }
}
