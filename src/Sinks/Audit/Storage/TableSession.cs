using System.Buffers.Binary;
using System.Runtime.CompilerServices;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>One connection to the database of an audit table.</summary>
internal sealed class TableSession(string connectionText, string name) : IAsyncDisposable
{
    /// <summary>The type <c>json</c> keeps a record's text as it is. This gives its bytes.</summary>
    public const string RecordBytes = "pg_catalog.convert_to(record::pg_catalog.text, 'UTF8')";

    private NpgsqlConnection? _connection;

    /// <summary>The table as the configuration names it.</summary>
    public string Name => name;

    /// <summary>The table's quoted name.</summary>
    public string Table { get; } = SinkDatabase.Quote(name);

    public NpgsqlConnection Connection => _connection!;

    public bool IsUtf8 => Connection.PostgresParameters.GetValueOrDefault("server_encoding") == "UTF8";

    public async Task ConnectAsync(CancellationToken cancellationToken) =>
        _connection = await SinkDatabase.ConnectAsync(connectionText, cancellationToken);

    /// <summary>A number for this table and a purpose, such as the key of an advisory lock.</summary>
    public long NumberFor(string purpose) =>
        BinaryPrimitives.ReadInt64BigEndian(SHA256.HashData(Encoding.UTF8.GetBytes($"cdc audit {purpose} {name}"))) >>> 1;

    public Task<int> ExecuteAsync(string sql, object[] arguments, CancellationToken cancellationToken) =>
        Connection.ExecuteAsync(sql, arguments, cancellationToken);

    /// <summary>Runs a query that gives one value.</summary>
    public async Task<T> ScalarAsync<T>(string sql, object[] arguments, CancellationToken cancellationToken) =>
        (await Connection.QueryAsync(sql, row => row.GetFieldValue<T>(0), arguments, cancellationToken)).Single();

    public Task<bool> HasColumnsAsync(CancellationToken cancellationToken) =>
        ScalarAsync<bool>(TableColumns.ExistSql, [Table], cancellationToken);

    /// <summary>Runs a query whose first columns are <c>seq</c> and <see cref="RecordBytes"/>.</summary>
    public async IAsyncEnumerable<(StoredRecord Record, NpgsqlDataReader Row)> QueryAsync(
        string sql, object[] arguments, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        await using var command = Connection.Command(sql, arguments);
        await using var rows = await command.ExecuteReaderAsync(cancellationToken);
        while (await rows.ReadAsync(cancellationToken))
            yield return (new StoredRecord(rows.GetFieldValue<byte[]>(1), name, rows.GetInt64(0)), rows);
    }

    public ValueTask DisposeAsync() => _connection?.DisposeAsync() ?? default;
}
