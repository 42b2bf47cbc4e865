using System.Buffers.Binary;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Storage;

/// <summary>
/// Keeps each document in a row of a table. The instance that has an advisory lock holds the state. Every statement runs
/// on the connection that has the lock, so an instance that lost the lock can no longer write either. The server ends that
/// connection when it has been idle for a few seconds, which frees the lock of a holder that froze or was cut off.
/// </summary>
internal sealed class PostgresStateStore(string connectionText, string table, string pipeline) : StateStore
{
    private static readonly TimeSpan Heartbeat = TimeSpan.FromSeconds(1);

    // A holder gives up before the server would let another take over.
    private static readonly TimeSpan GiveUpAfter = TimeSpan.FromSeconds(4);
    private static readonly TimeSpan ExpiresAfter = TimeSpan.FromSeconds(6);

    private readonly OwnTable _table = new(table);
    private readonly SemaphoreSlim _turn = new(1);
    private SourceDatabase? _database;
    private NpgsqlConnection? _connection;
    private LeaseLostException? _lost;
    private Task _statement = Task.CompletedTask;
    private Task _probe = Task.CompletedTask;
    private long _nextProbe;

    public override bool IsInDatabase => true;

    /// <summary>
    /// The lock can also end early, with its connection, before the holder knows. So getting the lock is not enough for a
    /// successor: it also waits this long before it sends.
    /// </summary>
    public override Lease Lease { get; } = new(TimeSpan.FromSeconds(3));

    /// <summary>Whether a missing table is created.</summary>
    public bool Creates { get; init; } = true;

    /// <summary>See <see cref="SourceOptions.RereadConnection"/>.</summary>
    public Func<string>? Reread { get; init; }

    public override async Task<bool> TryAcquireAsync(CancellationToken cancellationToken)
    {
        var hash = SHA256.HashData(Encoding.UTF8.GetBytes($"cdc {_table.Sql} {pipeline}"));
        var key = BinaryPrimitives.ReadInt64LittleEndian(hash);

        // The server frees the lock of a holder that falls silent. A command that takes no lock may be silent for long.
        var rows = await QueryAsync(
            "select pg_try_advisory_lock($1), set_config('idle_session_timeout', $2, false)",
            [key, $"{ExpiresAfter.TotalSeconds}s"],
            row => row.GetBoolean(0),
            cancellationToken);
        return rows[0];
    }

    public override async Task HoldAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await Task.Delay(Heartbeat, cancellationToken);
            await QueryAsync("select", [], _ => 0, cancellationToken);
        }
    }

    public override Task DeleteAsync(string name) =>
        QueryAsync($"delete from {_table.Sql} where pipeline = $1 and name = $2", [pipeline, name], _ => 0);

    public override async ValueTask DisposeAsync()
    {
        // Closing waits for the running statement, which a dead network may never answer, so the wait is bounded.
        await CloseAsync().WaitAsync(Heartbeat).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

        async Task CloseAsync()
        {
            await (_database?.DisposeAsync() ?? default);
            await _statement.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            await (_connection?.DisposeAsync() ?? default);
        }
    }

    public override string ToString() => $"the state table {table}";

    protected override async Task<byte[]?> ReadAsync(string name)
    {
        var documents = await QueryAsync(
            $"select document from {_table.Sql} where pipeline = $1 and name = $2",
            [pipeline, name],
            row => Encoding.UTF8.GetBytes(row.GetString(0)));
        return documents.SingleOrDefault();
    }

    protected override Task WriteAsync(string name, byte[] content) => QueryAsync(
        $"insert into {_table.Sql} (pipeline, name, document) values ($1, $2, $3)"
        + " on conflict (pipeline, name) do update set document = excluded.document",
        [pipeline, name, Encoding.UTF8.GetString(content)],
        _ => 0);

    public override Task<List<string>> ListAsync(string prefix) => QueryAsync(
        $"select name from {_table.Sql} where pipeline = $1 and starts_with(name, $2)",
        [pipeline, prefix],
        row => row.GetString(0));

    private static bool MayHaveLostLock(Exception e) =>
        ErrorPolicy.IsTransient(e)
        || e is InvalidOperationException or PostgresException { SqlState: PostgresErrorCodes.ReadOnlySqlTransaction };

    private async Task<List<T>> QueryAsync<T>(
        string sql, object[] arguments, Func<NpgsqlDataReader, T> read, CancellationToken cancellationToken = default)
    {
        await _turn.WaitAsync(cancellationToken);
        try
        {
            if (_lost is not null)
                throw _lost;

            // The connection is never opened again, because a new one would not have the lock.
            _connection ??= await ConnectAsync(cancellationToken);
            ThrowIfShuttingDown();
            var sentAt = new Lease.Moment();
            var statement = _connection.QueryAsync(sql, arguments, read, CancellationToken.None);
            _statement = statement;
            var rows = await statement.WaitAsync(GiveUpAfter, CancellationToken.None);
            Lease.Renew(sentAt);
            return rows;
        }
        catch (Exception e) when (MayHaveLostLock(e))
        {
            Lease.Revoke();
            var cause = ErrorPolicy.Describe(e).TrimEnd('.');
            _lost = new LeaseLostException($"Cannot reach {this}: {cause}. Check state.connection, and that its server is running", e);
            throw _lost;
        }
        catch (PostgresException e) when (
            !Creates && e.SqlState is PostgresErrorCodes.UndefinedTable or PostgresErrorCodes.InvalidSchemaName)
        {
            return [];
        }
        catch (NpgsqlException e)
        {
            var explained = ErrorPolicy.Explain(e)!;
            throw new CdcException(explained.Kind, $"Cannot use {this}. {explained.Message}", e);
        }
        finally
        {
            _turn.Release();
        }
    }

    /// <summary>
    /// A server in smart shutdown waits for the connection that has the lock, and only a new connection is told of the
    /// shutdown. So this probes through the pool, which makes a new connection now and then.
    /// </summary>
    private void ThrowIfShuttingDown()
    {
        if (_probe.Exception?.InnerException is PostgresException { SqlState: PostgresErrorCodes.CannotConnectNow } refusal)
            throw refusal;
        if (_probe.IsCompleted && Environment.TickCount64 >= _nextProbe)
        {
            _probe = _database!.QueryAsync("select", [], _ => 0, CancellationToken.None);
            _nextProbe = Environment.TickCount64 + 5000;
        }
    }

    private async Task<NpgsqlConnection> ConnectAsync(CancellationToken cancellationToken)
    {
        _database = await SourceDatabase.ConnectAsync(connectionText, Reread, isForSink: false, cancellationToken);
        if (_database.Server.IsStandby)
            throw new SourceUnavailableException($"{_database.Address} is a standby");
        var connection = await _database.OpenDurableAsync($"-c statement_timeout={ExpiresAfter.TotalSeconds}s", cancellationToken);
        if (Creates)
        {
            const string Columns = "pipeline text, name text, document text not null, primary key (pipeline, name)";
            await _table.CreateAsync(connection, Columns, cancellationToken);
        }

        return connection;
    }
}
