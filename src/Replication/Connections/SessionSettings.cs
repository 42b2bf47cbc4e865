using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// The settings that every connection pins, so that no default of a role, database or server changes what cdc's statements
/// do. docs/operations/postgres.md lists the settings that are left alone.
/// </summary>
internal static class SessionSettings
{
    /// <summary>
    /// The search path for cdc's own statements. With it, no function, operator or type of a user's can replace a built-in one.
    /// </summary>
    public const string OwnPath = "pg_catalog,pg_temp";

    /// <summary>
    /// PostgreSQL's default search path. It is used for the user's conditions, and for values such as <c>regclass</c>,
    /// whose text depends on the path.
    /// </summary>
    public const string UserPath = "\"$user\",public";

    private static readonly string[] Pinned =
    [
        // These decide how values are written as text.
        "DateStyle=ISO,MDY", "IntervalStyle=postgres", "bytea_output=hex", "extra_float_digits=1", "quote_all_identifiers=off",

        // These decide what a statement means, and which rows it sees.
        "standard_conforming_strings=on", "array_nulls=on", "transform_null_equals=off", "timezone_abbreviations=Default",
        "xmloption=content", "row_security=off", "gin_fuzzy_search_limit=0",

        // These decide how a transaction begins and ends.
        // The lock timeout keeps a query from queueing behind DDL while it holds locks of its own.
        "default_transaction_read_only=off", @"default_transaction_isolation=read\ committed",
        "default_transaction_deferrable=off", "exit_on_error=off", "statement_timeout=0", "lock_timeout=500ms",
        "idle_in_transaction_session_timeout=0", "idle_session_timeout=0", "client_min_messages=warning",

        // These decide what a query costs the server. Without pruning, a query would lock every partition.
        "jit=off", "max_parallel_workers_per_gather=0", "plan_cache_mode=auto", "enable_partition_pruning=on",
        "enable_seqscan=on", "enable_indexscan=on", "enable_bitmapscan=on", "enable_tidscan=on",
        "enable_nestloop=on", "enable_hashjoin=on", "enable_hashagg=on",
    ];

    /// <summary>Returns the settings for one host: the user's, with those that cdc depends on pinned.</summary>
    /// <param name="given">The settings that the user gave.</param>
    /// <param name="host">The host.</param>
    /// <param name="port">Its port.</param>
    /// <param name="keepsSearchPath">Whether to keep the search path that the user has set, which a sink's own SQL may rely on.</param>
    public static NpgsqlConnectionStringBuilder Pin(NpgsqlConnectionStringBuilder given, string host, int port, bool keepsSearchPath)
    {
        var pinnedOptions = string.Join(" -c ", Pinned);
        var pathOption = keepsSearchPath ? "" : $" -c search_path={OwnPath}";
        var settings = new NpgsqlConnectionStringBuilder(given.ConnectionString)
        {
            Host = host,
            Port = port,
            TargetSessionAttributes = null,
            ApplicationName = given.ApplicationName ?? "cdc",
            ClientEncoding = "UTF8",
            Encoding = "UTF8",
            Timezone = "UTC",
            Options = $"{given.Options} -c {pinnedOptions}{pathOption}",
            SearchPath = keepsSearchPath ? given.SearchPath : null,
            Pooling = true,
            Multiplexing = false,
            Enlist = false,
            ReadBufferSize = 256 * 1024,

            // A COPY has no timeout, since the user's condition may be slow. TCP keepalives end it if the server is gone.
            TcpKeepAliveTime = given.TcpKeepAliveTime > 0 ? given.TcpKeepAliveTime : 15,
            TcpKeepAliveInterval = given.TcpKeepAliveInterval > 0 ? given.TcpKeepAliveInterval : 5,

            // Pooled connections are short-lived, because a smart shutdown waits for every ordinary connection to close.
            ConnectionLifetime = 30,
            ConnectionIdleLifetime = 10,
            ConnectionPruningInterval = 2,
            MinPoolSize = 0,
            MaxPoolSize = 100,
        };

        if (Path.IsPathRooted(host))
        {
            // libpq uses no TLS on a Unix socket, whatever the mode.
            settings.SslMode = SslMode.Disable;
            settings.Password ??= PasswordFile.ForSocket(settings);
            settings.TcpKeepAliveTime = 0;
            settings.TcpKeepAliveInterval = 0;
        }

        // Npgsql's default tries to load Kerberos, and prints an error where it is not installed.
        if (!given.ShouldSerialize("GSS Encryption Mode"))
            settings.GssEncryptionMode = GssEncryptionMode.Disable;
        return settings;
    }

    /// <summary>
    /// Wraps DDL so that it runs with the role's or the database's search path, which the user's event triggers may rely on.
    /// Built-in names still come first. The result must run inside a transaction.
    /// </summary>
    public static string ForDdl(string statements) => $"""
        select set_config('search_path', case when strpos(path, 'pg_catalog') > 0 then 'pg_catalog,' else '' end || path, true)
        from coalesce((
            select substr(setting, 13) from pg_db_role_setting, unnest(setconfig) setting
            where starts_with(setting, 'search_path=') and setrole in (0, (select oid from pg_roles where rolname = session_user))
              and setdatabase in (0, (select oid from pg_database where datname = current_database()))
            order by setrole desc, setdatabase desc limit 1), '{UserPath}') path;
        {statements} set local search_path = {OwnPath};
        """;
}
