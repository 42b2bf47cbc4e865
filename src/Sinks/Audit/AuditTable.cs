using System.Runtime.CompilerServices;
using CdcService.Replication;
using Npgsql;
using NpgsqlTypes;

namespace CdcService.Sinks.Audit;

/// <summary>
/// An audit log kept as the rows of a table. The type <c>json</c> keeps a record's text as it is, and the primary key keeps two
/// writers from forking the chain.
/// </summary>
internal sealed class AuditTable(string connectionText, string name) : AuditStore
{
    private const int CheckedAtOpen = 1000;

    private readonly string _table = SinkDatabase.Quote(name);
    private NpgsqlConnection? _connection;

    public override async IAsyncEnumerable<StoredRecord> ReadAsync([EnumeratorCancellation] CancellationToken cancellationToken)
    {
        _connection = await SinkDatabase.ConnectAsync(connectionText, cancellationToken);
        await foreach (var record in QueryAsync(_table, cancellationToken))
            yield return record;
    }

    public override async Task OpenAsync(AuditChain chain, CancellationToken cancellationToken)
    {
        _connection = await SinkDatabase.ConnectAsync(connectionText, cancellationToken);
        await SinkDatabase.CreateTableAsync(_connection, name, "seq bigint primary key, record json not null", cancellationToken);
        var isFirst = true;
        var latest = $"(select * from {_table} order by seq desc limit {CheckedAtOpen}) last";
        await foreach (var record in QueryAsync(latest, cancellationToken))
        {
            Follow(chain, record, isTrusted: isFirst && record.Number > 1);
            isFirst = false;
        }
    }

    public override async Task<Acknowledgement> AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken)
    {
        // The primary key cannot tell that the table was emptied or restored since the last record was written.
        await using (var last = new NpgsqlCommand($"select coalesce(pg_catalog.max(seq), 0) from {_table}", _connection))
        {
            var lastSeq = (long)(await last.ExecuteScalarAsync(cancellationToken))!;
            if (lastSeq != first - 1)
                throw new IOException($"{name} was changed by someone else, so it is checked again");
        }

        var sql = $"copy {_table} (seq, record) from stdin (format binary)";
        await using var copy = await _connection!.BeginBinaryImportAsync(sql, cancellationToken);
        while (!lines.IsEmpty)
        {
            var length = lines.Span.IndexOf((byte)'\n');
            await copy.StartRowAsync(cancellationToken);
            await copy.WriteAsync(first++, NpgsqlDbType.Bigint, cancellationToken);

            // The binary form of json is its text.
            await copy.WriteAsync(lines[..length], NpgsqlDbType.Bytea, cancellationToken);
            lines = lines[(length + 1)..];
        }

        await copy.CompleteAsync(cancellationToken);
        return Acknowledgement.Now;
    }

    public override ValueTask DisposeAsync() => _connection?.DisposeAsync() ?? default;

    private async IAsyncEnumerable<StoredRecord> QueryAsync(string from, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var sql = $"select seq, pg_catalog.convert_to(record::pg_catalog.text, 'UTF8') from {from} order by seq";
        await using var command = new NpgsqlCommand(sql, _connection);
        await using var rows = await command.ExecuteReaderAsync(cancellationToken);
        while (await rows.ReadAsync(cancellationToken))
            yield return new StoredRecord(rows.GetFieldValue<byte[]>(1), name, rows.GetInt64(0));
    }
}
