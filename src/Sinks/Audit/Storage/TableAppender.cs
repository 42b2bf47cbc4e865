using System.Buffers;
using System.Runtime.CompilerServices;
using CdcService.Replication;
using Npgsql;
using NpgsqlTypes;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>
/// Appends to an audit table, in one transaction for each batch. The primary key keeps two writers from forking the chain. A table
/// has no segments, but is signed at the same distances.
/// </summary>
internal sealed class TableAppender(string connection, string name, long segmentBytes, bool isService) : AuditAppender
{
    private const int CheckedAtOpen = 1000;
    private const string LimitIdleTime = "set local idle_in_transaction_session_timeout = '30s'";

    private readonly TableSession _session = new(connection, name);
    private readonly ArrayBufferWriter<byte> _scratch = new();

    // One COPY takes all the appends of a transaction, so that the server stores rows while the next ones are sealed.
    private NpgsqlBinaryImporter? _copy;
    private long _last, _written;
    private bool _hasColumns;

    public override long Room => segmentBytes - _written;

    public override async Task OpenAsync(CancellationToken cancellationToken)
    {
        await _session.ConnectAsync(cancellationToken);
        if (!isService)
            return;
        await EndFrozenCopyAsync(cancellationToken);
        var columns = $"seq bigint primary key, record json not null, {string.Join(", ", TableColumns.Definitions)}";
        await SinkDatabase.CreateTableAsync(_session.Connection, name, columns, cancellationToken);
        await TableIndex.CreateIfEmptyAsync(_session, cancellationToken);
    }

    public override async Task<bool> LockAsync(long count, CancellationToken cancellationToken)
    {
        // The server ends the session of a holder that has frozen between two statements.
        await using var batch = new NpgsqlBatch(_session.Connection)
        {
            BatchCommands =
            {
                new("begin"),
                new("set local lock_timeout = '1min'"),
                new(LimitIdleTime),
                new($"select pg_catalog.pg_advisory_xact_lock({_session.NumberFor("append")}::pg_catalog.int8)"),
                new($"select coalesce(pg_catalog.max(seq), 0) from {_session.Table}"),
                new(TableColumns.ExistSql) { Parameters = { new NpgsqlParameter { Value = _session.Table } } },
            },
        };
        await using var results = await batch.ExecuteReaderAsync(cancellationToken);
        await results.NextResultAsync(cancellationToken);
        await results.ReadAsync(cancellationToken);
        _last = results.GetInt64(0);
        await results.NextResultAsync(cancellationToken);
        await results.ReadAsync(cancellationToken);
        _hasColumns = results.GetBoolean(0);

        // The primary key alone could not tell that the table was emptied or restored since the last record was written.
        return _last != count;
    }

    public override async IAsyncEnumerable<(StoredRecord Record, bool IsTrusted)> ReadTailAsync(
        bool fromCheckpoint, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var from = _last - CheckedAtOpen + 1;
        if (fromCheckpoint)
        {
            var checkpoint = await _session.ScalarAsync<long>(
                $"""
                select coalesce((select seq from {_session.Table}
                                 where record::pg_catalog.text operator(pg_catalog.~~) '%"previous":%"signature":%'
                                 order by seq desc limit 1), $1)
                """,
                [from],
                cancellationToken);
            from = Math.Min(from, checkpoint);
        }

        var isFirst = true;
        var sql = $"select seq, {TableSession.RecordBytes} from {_session.Table} where seq operator(pg_catalog.>=) $1 order by seq";
        await foreach (var (record, _) in _session.QueryAsync(sql, [from], cancellationToken))
        {
            yield return (record, isFirst && record.Number > 1);
            isFirst = false;
        }
    }

    public override async Task KeepLockDuringAsync(Func<Task> longWork, CancellationToken cancellationToken)
    {
        await _session.ExecuteAsync("set local idle_in_transaction_session_timeout = 0", [], cancellationToken);
        await longWork();
        await _session.ExecuteAsync(LimitIdleTime, [], cancellationToken);
    }

    public override async Task AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken)
    {
        _written = lines.Length >= Room ? 0 : _written + lines.Length;
        var sql = $"copy {_session.Table} (seq, record{(_hasColumns ? $", {TableColumns.Names}" : "")}) from stdin (format binary)";
        var isUtf8 = _session.IsUtf8;
        _copy ??= await _session.Connection.BeginBinaryImportAsync(sql, cancellationToken);
        while (!lines.IsEmpty)
        {
            var line = lines[..lines.Span.IndexOf((byte)'\n')];
            await _copy.StartRowAsync(cancellationToken);
            await _copy.WriteAsync(first++, NpgsqlDbType.Bigint, cancellationToken);

            // The binary form of json is its text.
            await _copy.WriteAsync(line, NpgsqlDbType.Bytea, cancellationToken);
            if (_hasColumns)
                await TableColumns.Of(line.Span, _scratch, isUtf8).WriteAsync(_copy, cancellationToken);
            lines = lines[(line.Length + 1)..];
        }
    }

    public override async Task<Acknowledgement> CommitAsync(CancellationToken cancellationToken)
    {
        if (_copy is not null)
        {
            await using var copy = _copy;
            _copy = null;
            await copy.CompleteAsync(cancellationToken);
        }

        await _session.ExecuteAsync("commit", [], cancellationToken);
        return Acknowledgement.Now;
    }

    public override ValueTask AbortAsync() => DisposeAsync();

    /// <summary>Closing the connection also cancels a COPY that has not ended.</summary>
    public override ValueTask DisposeAsync() => _session.DisposeAsync();

    /// <summary>
    /// Ends the session of an earlier instance that has frozen in the middle of a COPY, where none of the server's timeouts fires.
    /// Its batch is rolled back, and was never acknowledged. A command's COPY has only a few notes, and never takes that long.
    /// </summary>
    private async Task EndFrozenCopyAsync(CancellationToken cancellationToken)
    {
        try
        {
            await _session.ExecuteAsync(
                $"""
                select pg_catalog.set_config('search_path', 'pg_catalog, pg_temp', true);
                select pg_terminate_backend(pid, 5000) from pg_locks join pg_stat_activity using (pid)
                where locktype = 'advisory' and granted and objsubid = 1 and datname = current_database()
                  and (classid::int8 << 32 | objid::int8) = {_session.NumberFor("append")}
                  and state = 'active' and wait_event = 'ClientRead' and query_start < now() - interval '5s'
                """,
                [],
                cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            // The writer has another role. Its lock is waited for instead.
        }
    }
}
