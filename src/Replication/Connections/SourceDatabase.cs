using System.Collections.Concurrent;
using System.Runtime.ExceptionServices;
using Npgsql;

namespace CdcService.Replication;

/// <summary>Ordinary SQL connections to the one host that a session streams from, with the output settings pinned.</summary>
internal sealed class SourceDatabase : IAsyncDisposable
{
    /// <summary>How far the log can be decoded.</summary>
    public const string WalEndSql = "case when pg_is_in_recovery() then pg_last_wal_replay_lsn() else pg_current_wal_flush_lsn() end";

    // The first five decide how values are written as text. The others undo what a role or database may have set, and
    // keep a query from queueing behind DDL for long while it holds locks of its own.
    private const string PinnedSettings =
        "-c DateStyle=ISO,MDY -c IntervalStyle=postgres -c bytea_output=hex -c extra_float_digits=1 -c quote_all_identifiers=off "
        + "-c standard_conforming_strings=on -c row_security=off -c statement_timeout=0 -c lock_timeout=500ms "
        + "-c idle_in_transaction_session_timeout=0 -c idle_session_timeout=0 -c client_min_messages=warning -c jit=off";

    // A window must be set before connecting, and measuring it takes a connection. So that is done once for each server.
    private static readonly ConcurrentDictionary<string, int> Windows = new();

    private readonly NpgsqlDataSource _pool;
    private readonly NpgsqlConnectionStringBuilder _settings;

    private SourceDatabase(NpgsqlConnectionStringBuilder settings, NpgsqlDataSource pool, ServerFacts server) => (_settings, _pool, Server) = (settings, pool, server);

    public ServerFacts Server { get; }

    /// <summary>Begins a transaction that reads under one snapshot, for as long as it takes.</summary>
    public string BeginReadingSql => "begin isolation level repeatable read read only;" + (Server.Version >= 17 ? "set local transaction_timeout = 0;" : "");

    public string Address => $"{_settings.Host}:{_settings.Port}";

    /// <summary>Connects to the first host that suits <c>Target Session Attributes</c>. Of several hosts, the default is the primary.</summary>
    public static async Task<SourceDatabase> ConnectAsync(string connection, CancellationToken cancellationToken)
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
                var database = await ConnectAsync(Pin(given, host.Host, host.Port), cancellationToken);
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

    /// <summary>The same settings, for a connection that is kept open.</summary>
    public NpgsqlConnectionStringBuilder DedicatedSettings()
    {
        var settings = new NpgsqlConnectionStringBuilder(_settings.ConnectionString) { Pooling = false, CommandTimeout = 0 };
        settings.Options += " -c lock_timeout=0" + (Server.Version >= 17 ? " -c transaction_timeout=0" : "");
        return settings;
    }

    public ValueTask<NpgsqlConnection> OpenAsync(CancellationToken cancellationToken) => _pool.OpenConnectionAsync(cancellationToken);

    /// <summary>A connection outside the pool, whose commits are on disk when they return.</summary>
    public async Task<NpgsqlConnection> OpenDurableAsync(string options, CancellationToken cancellationToken)
    {
        var settings = DedicatedSettings();
        settings.Options += $" {options}";
        await using var source = Build(settings);
        var connection = await source.OpenConnectionAsync(cancellationToken);
        await connection.ExecuteAsync("select set_config('synchronous_commit', 'on', false) where current_setting('synchronous_commit') = 'off'", cancellationToken);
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

    private static async Task<SourceDatabase> ConnectAsync(NpgsqlConnectionStringBuilder settings, CancellationToken cancellationToken)
    {
        var address = $"{settings.Host}:{settings.Port}";
        if (settings.SocketReceiveBufferSize == 0 && !Windows.ContainsKey(address))
        {
            await using var first = Build(settings);
            await using var connection = await first.OpenConnectionAsync(cancellationToken);
            Windows[address] = await ReadPacer.WindowAsync(connection, cancellationToken);
        }

        settings.SocketReceiveBufferSize = settings.SocketReceiveBufferSize is > 0 and var given ? given : Windows[address];
        var pool = Build(settings);
        try
        {
            await using var connection = await pool.OpenConnectionAsync(cancellationToken);
            return new SourceDatabase(settings, pool, await ServerFacts.ReadAsync(connection, cancellationToken));
        }
        catch
        {
            await pool.DisposeAsync();
            throw;
        }
    }

    private static NpgsqlDataSource Build(NpgsqlConnectionStringBuilder settings)
    {
        try
        {
            return new NpgsqlSlimDataSourceBuilder(settings.ConnectionString)
                .EnableArrays().EnableTransportSecurity().EnableIntegratedSecurity()
                .ConfigureTypeLoading(types => types.EnableTypeLoading(false))
                .Build();
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"The connection's settings do not fit together: {e.Message}", e);
        }
    }

    private static NpgsqlConnectionStringBuilder Pin(NpgsqlConnectionStringBuilder given, string host, int port)
    {
        var settings = new NpgsqlConnectionStringBuilder(given.ConnectionString)
        {
            Host = host,
            Port = port,
            TargetSessionAttributes = null,
            ApplicationName = given.ApplicationName ?? "cdc",
            ClientEncoding = "UTF8",
            Encoding = "UTF8",
            Timezone = "UTC",
            Options = $"{given.Options} {PinnedSettings}",
            Pooling = true,
            Multiplexing = false,
            Enlist = false,
            ReadBufferSize = 256 * 1024,

            // A COPY has no timeout, since a condition may be slow. This ends one whose server is gone.
            TcpKeepAliveTime = given.TcpKeepAliveTime > 0 ? given.TcpKeepAliveTime : 15,
            TcpKeepAliveInterval = given.TcpKeepAliveInterval > 0 ? given.TcpKeepAliveInterval : 5,

            // A smart shutdown waits for every ordinary connection to close.
            ConnectionLifetime = 30,
            ConnectionIdleLifetime = 10,
            ConnectionPruningInterval = 2,
            MinPoolSize = 0,
            MaxPoolSize = 100,
        };

        if (Path.IsPathRooted(host))
        {
            // libpq uses no TLS on a Unix socket, whatever the mode.
            (settings.SslMode, settings.Password) = (SslMode.Disable, settings.Password ?? PasswordFile.ForSocket(settings));
            (settings.TcpKeepAliveTime, settings.TcpKeepAliveInterval) = (0, 0);
        }

        // Npgsql's default tries to load Kerberos, and prints an error where it is not installed.
        if (!given.ShouldSerialize("GSS Encryption Mode"))
            settings.GssEncryptionMode = GssEncryptionMode.Disable;
        return settings;
    }
}
