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

    private AuditSink(AuditSinkOptions options, ILogger logger) => (_store, _chain, _format, _logger) = (AuditStore.For(options), new AuditChain(options.Key), options.Format, logger);

    public bool CanBeRefilled => false;

    /// <summary><paramref name="connection"/> is asked each time that the sink is opened, since its password may change. The key is not: a chain has one for good.</summary>
    public static SinkRegistration Register(string name, AuditSinkOptions options, Func<string?> connection, ILogger? logger)
    {
        _ = AuditStore.For(options);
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
    public static async ValueTask<ISink> OpenAsync(AuditSinkOptions options, ILogger? logger = null, CancellationToken cancellationToken = default)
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

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) => new(_chain.ReadBookmark());

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        var first = _chain.Count + 1;
        _lines.ResetWrittenCount();
        AuditGap.Write(_lines, bookmark.Last, _chain.Count > 0 ? _chain.Last : null, cause);
        WriteRecordedAt();
        _chain.Seal(_lines, 0, bookmark.History, bookmark.Last);
        await (await _store.AppendAsync(_lines.WrittenMemory, first, cancellationToken)).Durable;
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var (history, first) = (batch.Bookmark.History, _chain.Count + 1);
        _lines = _lines.Capacity > 16 * 1024 * 1024 ? new() : _lines;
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

    /// <summary>Null when the old row is not known.</summary>
    private static string? ChangedColumns(Change change)
    {
        if (change.Table!.ReplicaIdentity != ReplicaIdentity.Full || change.Before is not { } before || change.After is not { } after || before.Count != after.Count)
            return null;
        var changed = before.Zip(after).Where(pair => pair.Second.Kind != ValueKind.Unchanged && (pair.First.Kind != pair.Second.Kind || !pair.First.Text.SequenceEqual(pair.Second.Text)));
        return $"[{string.Join(',', changed.Select(pair => JsonText.Quote(pair.First.Column.Name)))}]";
    }

    [LoggerMessage(LogLevel.Warning, "The audit log gets no old values for {Table}, so it cannot say what an update changed or a delete removed. To get them: ALTER TABLE {QuotedTable} REPLICA IDENTITY FULL;")]
    private static partial void NoOldValues(ILogger logger, string table, string quotedTable);

    private void Record(Change change, History history)
    {
        if (change.Table is { ReplicaIdentity: not ReplicaIdentity.Full, Columns.Count: > 0 } table && _warnedOf.Add(table.Oid))
            NoOldValues(_logger, table.ToString(), string.Join('.', new[] { table.Schema, table.Name }.Select(name => $"\"{name.Replace("\"", "\"\"", StringComparison.Ordinal)}\"")));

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
