using System.Runtime.ExceptionServices;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging.Abstractions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Ordinary SQL connections to the one host that a session streams from, with their settings pinned.</summary>
internal sealed class SourceDatabase : IAsyncDisposable
{
    /// <summary>An SQL expression for the LSN up to which the WAL can be decoded.</summary>
    public const string WalEndSql = "case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end";

    /// <summary>Begins a transaction that reads under one snapshot.</summary>
    public const string BeginReadingSql = "begin isolation level repeatable read read only;";

    private readonly NpgsqlDataSource _pool;

    private SourceDatabase(ConnectionFactory connector, NpgsqlDataSource pool, ServerInfo server)
    {
        Connector = connector;
        _pool = pool;
        Server = server;
    }

    public ServerInfo Server { get; }

    public ConnectionFactory Connector { get; }

    public string Address => Connector.Address;

    /// <summary>Where each long wait for this server is reported.</summary>
    public Waits Waits { get; set; } = new(NullLogger.Instance);

    public static Task<SourceDatabase> ConnectAsync(SourceOptions source, CancellationToken cancellationToken) =>
        ConnectAsync(source.Connection, source.RereadConnection, isForSink: false, cancellationToken);

    public static Task<SourceDatabase> ConnectAsync(string connection, CancellationToken cancellationToken) =>
        ConnectAsync(connection, reread: null, isForSink: false, cancellationToken);

    /// <summary>
    /// Connects to the first host that suits <c>Target Session Attributes</c>. With several hosts, the default is the primary.
    /// </summary>
    /// <param name="connection">The connection's text.</param>
    /// <param name="reread">Reads that text again, so that each later connection gets the current password.</param>
    /// <param name="isForSink">Whether a sink uses it. Then the user's search path is kept, and the server converts text.</param>
    /// <param name="cancellationToken">Cancels connecting.</param>
    public static async Task<SourceDatabase> ConnectAsync(
        string connection, Func<string>? reread, bool isForSink, CancellationToken cancellationToken)
    {
        var given = ConnectionText.Parse(connection);
        var hosts = ConnectionText.Hosts(given).ToList();
        var target = given.TargetSessionAttributes ?? (hosts.Count > 1 ? "primary" : "any");

        // Each entry is one pass over the hosts, which looks for a standby (true), a primary (false) or any server (null).
        bool?[] wantsStandby = target switch
        {
            "primary" or "read-write" => [false],
            "standby" or "read-only" => [true],
            "prefer-standby" => [true, null],
            "prefer-primary" => [false, null],
            _ => [null],
        };

        ExceptionDispatchInfo? failure = null;
        var attempts = wantsStandby.SelectMany(_ => hosts, (standby, host) => (standby, host));
        foreach (var (standby, host) in attempts)
        {
            try
            {
                var settings = SessionSettings.Pin(given, host.Host, host.Port, keepsSearchPath: isForSink);
                var connector = new ConnectionFactory(settings, reread, readsRawText: !isForSink);
                var (pool, server) = await connector.OpenPoolAsync(cancellationToken);
                var database = new SourceDatabase(connector, pool, server);
                if (standby is null || standby == database.Server.IsStandby)
                    return database;
                await database.DisposeAsync();
            }
            catch (Exception e) when (ErrorPolicy.IsTransient(e))
            {
                failure = ExceptionDispatchInfo.Capture(e);
            }
        }

        if (hosts.Count == 1)
            failure?.Throw();
        throw new SourceUnavailableException($"none of {given.Host} is reachable as a {target} server", failure?.SourceException);
    }

    public ValueTask<NpgsqlConnection> OpenAsync(CancellationToken cancellationToken) => _pool.OpenConnectionAsync(cancellationToken);

    /// <summary>Opens a connection outside the pool, whose commits are on disk when they return.</summary>
    public async Task<NpgsqlConnection> OpenDurableAsync(string options, CancellationToken cancellationToken)
    {
        await using var source = ConnectionFactory.Build(Connector.Dedicated(options));
        var connection = await source.OpenConnectionAsync(cancellationToken);
        await connection.ExecuteAsync(
            "select pg_catalog.set_config('synchronous_commit', 'on', false) "
            + "where pg_catalog.current_setting('synchronous_commit') operator(pg_catalog.=) 'off'",
            cancellationToken);
        return connection;
    }

    public async Task<List<T>> QueryAsync<T>(
        string sql, object[] arguments, Func<NpgsqlDataReader, T> read, CancellationToken cancellationToken)
    {
        await using var connection = await OpenAsync(cancellationToken);
        return await connection.QueryAsync(sql, arguments, read, cancellationToken);
    }

    public async Task<Lsn> WalEndAsync(CancellationToken cancellationToken)
    {
        var rows = await QueryAsync($"select {WalEndSql}", [], row => row.GetLsn(0), cancellationToken);
        return rows[0];
    }

    /// <summary>
    /// Returns an LSN that the stream will reach, and that lies past every commit made so far, asynchronous ones included.
    /// </summary>
    public async Task<Lsn> MarkAsync(CancellationToken cancellationToken)
    {
        // Only flushed WAL is decoded. If some is not flushed yet, the statement takes an xid. That makes it write a commit
        // record, and the server soon flushes the WAL up to any commit.
        var sql = Server.IsStandby
            ? $"select {WalEndSql}"
            : """
              select case when lsn = pg_current_wal_flush_lsn() or pg_current_xact_id() is not null then lsn end
              from pg_current_wal_insert_lsn() lsn
              """;
        var rows = await QueryAsync(sql, [], row => row.GetLsn(0), cancellationToken);
        return rows[0];
    }

    public ValueTask DisposeAsync() => _pool.DisposeAsync();
}
