using System.Collections.Concurrent;
using System.Text;
using CdcService.Replication.Errors;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Makes connections to one host. Each gets the settings that its server needs, and the password as it is at that moment.</summary>
/// <param name="settings">They are pinned.</param>
/// <param name="reread">Gives the connection's text anew. Null if it never changes.</param>
/// <param name="readsRawText">Whether text is converted here and not by the server, which fails a whole query at one bad byte.</param>
internal sealed class ConnectionFactory(NpgsqlConnectionStringBuilder settings, Func<string>? reread, bool readsRawText)
{
    /// <summary>The key in an exception's data under which it has the address that could not be reached.</summary>
    public const string AddressKey = "cdc.address";

    // These must be set before connecting, and finding them out takes a connection. So that is done once for each database.
    private static readonly ConcurrentDictionary<string, Profile> Profiles = new();

    private NpgsqlConnectionStringBuilder _settings = new(settings.ConnectionString);
    private string? _password = settings.Password;
    private bool _hasConnected;

    public string Address => settings.Host!.Contains(':') ? $"[{settings.Host}]:{settings.Port}" : $"{settings.Host}:{settings.Port}";

    public string Host => settings.Host!;

    public string ApplicationName => settings.ApplicationName!;

    /// <summary>The encoding that the connections' text comes in. Null if the server sends UTF-8.</summary>
    public ServerEncoding? RawEncoding { get; private set; }

    private string Key => $"{Address}/{settings.Database}/{settings.Username}";

    public async Task<(NpgsqlDataSource Pool, ServerInfo Server)> OpenPoolAsync(CancellationToken cancellationToken)
    {
        try
        {
            // The server may have been upgraded or replaced since its profile was taken.
            var opened = Profiles.TryGetValue(Key, out var known) ? await TryOpenPoolAsync(known, cancellationToken) : null;
            opened ??= await TryOpenPoolAsync(Profiles[Key] = await ProbeAsync(cancellationToken), cancellationToken);
            _hasConnected = true;
            return opened ?? throw new SourceUnavailableException("the server changed between two connections");
        }
        catch (Exception e) when (NoteAddress(e))
        {
            throw;
        }
    }

    /// <summary>For an exception filter: adds the address to an error, and is false.</summary>
    public bool NoteAddress(Exception error)
    {
        error.Data[AddressKey] = Address;
        return false;
    }

    /// <summary>The settings for a connection that is kept open, with more options.</summary>
    public NpgsqlConnectionStringBuilder Dedicated(string options)
    {
        var dedicated = new NpgsqlConnectionStringBuilder(_settings.ConnectionString) { Pooling = false, CommandTimeout = 0, Password = Password() };
        dedicated.Options += $" -c lock_timeout=0 {options}";
        return dedicated;
    }

    public static NpgsqlDataSource Build(NpgsqlConnectionStringBuilder settings, Func<string>? password = null)
    {
        try
        {
            var builder = new NpgsqlSlimDataSourceBuilder(settings.ConnectionString)
                .EnableArrays().EnableTransportSecurity().EnableIntegratedSecurity()
                .ConfigureTypeLoading(types => types.EnableTypeLoading(false));
            if (password is not null)
            {
                (builder.ConnectionStringBuilder.Password, builder.ConnectionStringBuilder.Passfile) = (null, null);
                builder.UsePasswordProvider(_ => password(), (_, token) => new ValueTask<string>(Task.Run(password, token)));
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
            return _password = _hasConnected && reread is not null ? ConnectionText.Parse(reread()).Password ?? _password : _password;
        }
        catch (CdcException)
        {
            // A secret's file may be half written. The last password may still do.
            return _password;
        }
    }

    private async Task<Profile> ProbeAsync(CancellationToken cancellationToken)
    {
        await using var source = Build(settings);
        await using var connection = await source.OpenConnectionAsync(cancellationToken);
        var version = connection.PostgreSqlVersion.Major;
        await connection.ExecuteAsync($"{(version >= 17 ? "set transaction_timeout = 0;" : "")} set search_path = {SessionSettings.OwnPath}", cancellationToken);
        await ServerEncoding.LoadAsync(connection, cancellationToken);
        var standbys = await connection.QueryAsync($"select {SynchronousStandbys.SettingSql}", [], row => row.GetString(0), cancellationToken);
        return new Profile(version, connection.PostgresParameters["server_encoding"], standbys[0], await ReadPacer.WindowAsync(connection, cancellationToken));
    }

    /// <summary>Null if the profile is not the server's.</summary>
    private async Task<(NpgsqlDataSource, ServerInfo)?> TryOpenPoolAsync(Profile profile, CancellationToken cancellationToken)
    {
        _settings = new NpgsqlConnectionStringBuilder(settings.ConnectionString);
        _settings.Options += profile.Version >= 17 ? " -c transaction_timeout=0" : "";
        _settings.SocketReceiveBufferSize = settings.SocketReceiveBufferSize > 0 ? settings.SocketReceiveBufferSize : profile.Window;

        // A commit of cdc's own must not wait for cdc, which confirms only after that commit.
        if (new SynchronousStandbys(profile.SynchronousNames, ApplicationName).AreAskedFor)
            _settings.Options += " -c synchronous_commit=local";

        // Npgsql counts a start-up message's bytes in UTF-8, so one that is not ASCII cannot be sent in another encoding.
        var canStartRaw = profile.Encoding == "SQL_ASCII" || Ascii.IsValid($"{settings.Database}{settings.Username}{ApplicationName}{settings.Options}{settings.Password}");
        RawEncoding = readsRawText && canStartRaw ? ServerEncoding.Named(profile.Encoding) : null;
        if (RawEncoding is not null)
            (_settings.ClientEncoding, _settings.Encoding) = ("SQL_ASCII", RawEncoding.WebName);
        var pool = Build(_settings, _password is null || reread is null ? null : () => Password()!);
        var isKept = false;
        try
        {
            await using var connection = await pool.OpenConnectionAsync(cancellationToken);
            var server = await ServerInfo.ReadAsync(connection, cancellationToken);
            isKept = (server.Version, server.Encoding, server.SynchronousNames) == (profile.Version, profile.Encoding, profile.SynchronousNames);
            return isKept ? (pool, server) : null;
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.UndefinedObject && profile.Version >= 17)
        {
            return null;
        }
        finally
        {
            if (!isKept)
                await pool.DisposeAsync();
        }
    }

    private sealed record Profile(int Version, string Encoding, string SynchronousNames, int Window);
}
