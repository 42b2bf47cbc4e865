using System.Collections.Concurrent;
using System.Text;
using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Makes connections to one host. Each connection gets the settings that this server needs, and the password that is
/// current when it opens.
/// </summary>
/// <param name="settings">The host's settings, as <see cref="SessionSettings.Pin"/> returns them.</param>
/// <param name="reread">Reads the connection's text again, in case the password has changed. Null if it never changes.</param>
/// <param name="readsRawText">
/// Whether cdc converts text to UTF-8 itself. The server would fail a whole query at one byte that it cannot convert.
/// </param>
internal sealed class ConnectionFactory(NpgsqlConnectionStringBuilder settings, Func<string>? reread, bool readsRawText)
{
    /// <summary>The key in <see cref="Exception.Data"/> that holds the address which could not be reached.</summary>
    public const string AddressKey = "cdc.address";

    // Some settings must be chosen before connecting, but depend on facts that it takes a connection to learn.
    // Those facts are kept for each database, so that the extra connection is made only once.
    private static readonly ConcurrentDictionary<string, Profile> Profiles = new();

    private NpgsqlConnectionStringBuilder _settings = new(settings.ConnectionString);
    private string? _password = settings.Password;
    private bool _hasConnected;

    public string Address => settings.Host!.Contains(':') ? $"[{settings.Host}]:{settings.Port}" : $"{settings.Host}:{settings.Port}";

    public string Host => settings.Host!;

    public string ApplicationName => settings.ApplicationName!;

    /// <summary>The encoding in which the connections receive text. Null if the server sends UTF-8.</summary>
    public ServerEncoding? RawEncoding { get; private set; }

    private string Key => $"{Address}/{settings.Database}/{settings.Username}";

    public async Task<(NpgsqlDataSource Pool, ServerInfo Server)> OpenPoolAsync(CancellationToken cancellationToken)
    {
        try
        {
            // The server may have been upgraded or replaced since its profile was taken.
            var opened = Profiles.TryGetValue(Key, out var known) ? await TryOpenPoolAsync(known, cancellationToken) : null;
            if (opened is null)
            {
                var profile = await ProbeAsync(cancellationToken);
                Profiles[Key] = profile;
                opened = await TryOpenPoolAsync(profile, cancellationToken);
            }

            _hasConnected = true;
            return opened ?? throw new SourceUnavailableException("the server changed between two connections");
        }
        catch (Exception e) when (NoteAddress(e))
        {
            throw;
        }
    }

    /// <summary>Adds the address to an error. It returns false, so that an exception filter can call it and catch nothing.</summary>
    public bool NoteAddress(Exception error)
    {
        error.Data[AddressKey] = Address;
        return false;
    }

    /// <summary>Returns the settings for a connection that stays open outside the pool, with the given options added.</summary>
    public NpgsqlConnectionStringBuilder Dedicated(string options)
    {
        var dedicated = new NpgsqlConnectionStringBuilder(_settings.ConnectionString)
        {
            Pooling = false,
            CommandTimeout = 0,
            Password = Password(),
        };
        dedicated.Options += $" -c lock_timeout=0 {options}";
        return dedicated;
    }

    public static NpgsqlDataSource Build(NpgsqlConnectionStringBuilder settings, Func<string>? password = null)
    {
        try
        {
            var builder = new NpgsqlSlimDataSourceBuilder(settings.ConnectionString)
                .EnableArrays()
                .EnableTransportSecurity()
                .EnableIntegratedSecurity()
                .ConfigureTypeLoading(types => types.EnableTypeLoading(false));
            if (password is not null)
            {
                builder.ConnectionStringBuilder.Password = null;
                builder.ConnectionStringBuilder.Passfile = null;
                builder.UsePasswordProvider(
                    _ => password(),
                    (_, token) => new ValueTask<string>(Task.Run(password, token)));
            }

            return builder.Build();
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"The connection's settings do not fit together: {e.Message}", e);
        }
    }

    private string? Password()
    {
        try
        {
            if (_hasConnected && reread is not null)
                _password = ConnectionText.Parse(reread()).Password ?? _password;
            return _password;
        }
        catch (CdcException)
        {
            // The file that holds the secret may be half written at this moment, and the last password may still work.
            return _password;
        }
    }

    private async Task<Profile> ProbeAsync(CancellationToken cancellationToken)
    {
        await using var source = Build(settings);
        await using var connection = await source.OpenConnectionAsync(cancellationToken);
        var version = connection.PostgreSqlVersion.Major;
        var noTransactionTimeout = version >= 17 ? "set transaction_timeout = 0;" : "";
        await connection.ExecuteAsync($"{noTransactionTimeout} set search_path = {SessionSettings.OwnPath}", cancellationToken);
        await ServerEncoding.LoadAsync(connection, cancellationToken);
        var standbys = await connection.QueryAsync(
            $"select {SynchronousStandbys.SettingSql}", [], row => row.GetString(0), cancellationToken);
        var encoding = connection.PostgresParameters["server_encoding"];
        var window = await ReadPacer.WindowAsync(connection, cancellationToken);
        return new Profile(version, encoding, standbys[0], window);
    }

    /// <summary>Opens a pool with the settings that a profile calls for. Returns null if the server does not match the profile.</summary>
    private async Task<(NpgsqlDataSource, ServerInfo)?> TryOpenPoolAsync(Profile profile, CancellationToken cancellationToken)
    {
        _settings = new NpgsqlConnectionStringBuilder(settings.ConnectionString);
        _settings.Options += profile.Version >= 17 ? " -c transaction_timeout=0" : "";
        _settings.SocketReceiveBufferSize = settings.SocketReceiveBufferSize > 0 ? settings.SocketReceiveBufferSize : profile.Window;

        // When cdc is listed as a synchronous standby, its own commits must not wait for it: it confirms only after they return.
        if (new SynchronousStandbys(profile.SynchronousNames, ApplicationName).AreAskedFor)
            _settings.Options += " -c synchronous_commit=local";

        // Npgsql measures the start-up message in UTF-8, so a message that is not ASCII cannot be sent in another encoding.
        var startupText = $"{settings.Database}{settings.Username}{ApplicationName}{settings.Options}{settings.Password}";
        var canStartRaw = profile.Encoding == "SQL_ASCII" || Ascii.IsValid(startupText);
        RawEncoding = readsRawText && canStartRaw ? ServerEncoding.Named(profile.Encoding) : null;
        if (RawEncoding is not null)
        {
            _settings.ClientEncoding = "SQL_ASCII";
            _settings.Encoding = RawEncoding.WebName;
        }

        var passwordMayChange = _password is not null && reread is not null;
        var pool = Build(_settings, passwordMayChange ? () => Password()! : null);
        var isKept = false;
        try
        {
            await using var connection = await pool.OpenConnectionAsync(cancellationToken);
            var server = await ServerInfo.ReadAsync(connection, cancellationToken);
            isKept = server.Version == profile.Version
                && server.Encoding == profile.Encoding
                && server.SynchronousNames == profile.SynchronousNames;
            return isKept ? (pool, server) : null;
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.UndefinedObject && profile.Version >= 17)
        {
            // A server that is older than its profile refuses transaction_timeout as an unknown setting.
            return null;
        }
        finally
        {
            if (!isKept)
                await pool.DisposeAsync();
        }
    }

    /// <summary>The facts about a server that decide the settings of its connections.</summary>
    private sealed record Profile(int Version, string Encoding, string SynchronousNames, int Window);
}
