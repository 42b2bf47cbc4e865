using System.Runtime.ExceptionServices;
using CdcService.Replication.Errors;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging.Abstractions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Ordinary SQL connections to the one host that a session streams from, with their settings pinned.</summary>
internal sealed class SourceDatabase : IAsyncDisposable
{
    /// <summary>How far the log can be decoded.</summary>
    public const string WalEndSql = "case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end";

    /// <summary>Begins a transaction that reads under one snapshot.</summary>
    public const string BeginReadingSql = "begin isolation level repeatable read read only;";

    private readonly NpgsqlDataSource _pool;

    private SourceDatabase(ConnectionFactory connector, NpgsqlDataSource pool, ServerInfo server) => (Connector, _pool, Server) = (connector, pool, server);

    public ServerInfo Server { get; }

    public ConnectionFactory Connector { get; }

    public string Address => Connector.Address;

    /// <summary>Is told of each long wait for this server.</summary>
    public Waits Waits { get; set; } = new(NullLogger.Instance);

    public static Task<SourceDatabase> ConnectAsync(SourceOptions source, CancellationToken cancellationToken) =>
        ConnectAsync(source.Connection, source.RereadConnection, isForSink: false, cancellationToken);

    public static Task<SourceDatabase> ConnectAsync(string connection, CancellationToken cancellationToken) =>
        ConnectAsync(connection, reread: null, isForSink: false, cancellationToken);

    /// <summary>Connects to the first host that suits <c>Target Session Attributes</c>. Of several hosts, the default is the primary.</summary>
    /// <param name="connection">The connection's text.</param>
    /// <param name="reread">Gives it anew, for the password of each later connection.</param>
    /// <param name="isForSink">The search path stays the user's, and the server converts text.</param>
    /// <param name="cancellationToken">Cancels connecting.</param>
    public static async Task<SourceDatabase> ConnectAsync(string connection, Func<string>? reread, bool isForSink, CancellationToken cancellationToken)
    {
        var given = ConnectionText.Parse(connection);
        var hosts = ConnectionText.Hosts(given).ToList();
        var target = given.TargetSessionAttributes ?? (hosts.Count > 1 ? "primary" : "any");
        bool?[] wantsStandby = target switch
        {
            "primary" or "read-write" => [false],
            "standby" or "read-only" => [true],
            "prefer-standby" => [true, null],
            "prefer-primary" => [false, null],
            _ => [null],
        };

        ExceptionDispatchInfo? failure = null;
        foreach (var (standby, host) in wantsStandby.SelectMany(_ => hosts, (standby, host) => (standby, host)))
        {
            try
            {
                var connector = new ConnectionFactory(SessionSettings.Pin(given, host.Host, host.Port, keepsSearchPath: isForSink), reread, readsRawText: !isForSink);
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

    /// <summary>A connection outside the pool, whose commits are on disk when they return.</summary>
    public async Task<NpgsqlConnection> OpenDurableAsync(string options, CancellationToken cancellationToken)
    {
        await using var source = ConnectionFactory.Build(Connector.Dedicated(options));
        var connection = await source.OpenConnectionAsync(cancellationToken);
        await connection.ExecuteAsync(
            "select pg_catalog.set_config('synchronous_commit', 'on', false) where pg_catalog.current_setting('synchronous_commit') operator(pg_catalog.=) 'off'", cancellationToken);
        return connection;
    }

    public async Task<List<T>> QueryAsync<T>(string sql, object[] arguments, Func<NpgsqlDataReader, T> read, CancellationToken cancellationToken)
    {
        await using var connection = await OpenAsync(cancellationToken);
        return await connection.QueryAsync(sql, arguments, read, cancellationToken);
    }

    public async Task<Lsn> WalEndAsync(CancellationToken cancellationToken) => (await QueryAsync($"select {WalEndSql}", [], row => row.GetLsn(0), cancellationToken))[0];

    /// <summary>An LSN that the stream will reach, and that lies past every commit made so far, asynchronous ones too.</summary>
    public async Task<Lsn> MarkAsync(CancellationToken cancellationToken)
    {
        // Only flushed WAL is decoded. Taking an xid makes this statement commit, and the server flushes up to a commit soon.
        var sql = Server.IsStandby
            ? $"select {WalEndSql}"
            : """
              select case when lsn = pg_current_wal_flush_lsn() or pg_current_xact_id() is not null then lsn end
              from pg_current_wal_insert_lsn() lsn
              """;
        return (await QueryAsync(sql, [], row => row.GetLsn(0), cancellationToken))[0];
    }

    public ValueTask DisposeAsync() => _pool.DisposeAsync();
}
