using System.Globalization;
using System.Text.RegularExpressions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Parses a connection given as a URL, as libpq's keywords and values, or as an Npgsql connection string. Whatever it leaves
/// out comes from a service file, and then from the PG* variables. Errors never quote the text, because a password may be
/// anywhere in a malformed one.
/// </summary>
internal static partial class ConnectionText
{
    // Each entry has libpq's keyword, its environment variable and Npgsql's keyword. A parameter without an Npgsql keyword
    // is either handled by name below, or accepted and ignored.
    private static readonly (string Name, string? Variable, string? Keyword)[] Parameters =
    [
        ("host", "PGHOST", null),
        ("hostaddr", "PGHOSTADDR", null),
        ("port", "PGPORT", null),
        ("service", "PGSERVICE", null),
        ("dbname", "PGDATABASE", "Database"),
        ("user", "PGUSER", "Username"),
        ("password", "PGPASSWORD", "Password"),
        ("passfile", "PGPASSFILE", "Passfile"),
        ("application_name", "PGAPPNAME", "Application Name"),
        ("connect_timeout", "PGCONNECT_TIMEOUT", "Timeout"),
        ("options", "PGOPTIONS", "Options"),
        ("sslmode", "PGSSLMODE", "SSL Mode"),
        ("sslcert", "PGSSLCERT", "SSL Certificate"),
        ("sslkey", "PGSSLKEY", "SSL Key"),
        ("sslpassword", null, "SSL Password"),
        ("sslrootcert", "PGSSLROOTCERT", "Root Certificate"),
        ("sslnegotiation", "PGSSLNEGOTIATION", "SSL Negotiation"),
        ("channel_binding", "PGCHANNELBINDING", "Channel Binding"),
        ("gssencmode", "PGGSSENCMODE", "GSS Encryption Mode"),
        ("krbsrvname", "PGKRBSRVNAME", "Kerberos Service Name"),
        ("target_session_attrs", "PGTARGETSESSIONATTRS", "Target Session Attributes"),
        ("keepalives_idle", null, "TCP Keepalive Time"),
        ("keepalives_interval", null, "TCP Keepalive Interval"),
        ("keepalives", null, null),
        ("keepalives_count", null, null),
        ("tcp_user_timeout", null, null),
        ("client_encoding", null, null),
        ("replication", null, null),
        ("fallback_application_name", null, null),
        ("sslsni", null, null),
        ("sslcompression", null, null),
        ("load_balance_hosts", null, null),
    ];

    public static NpgsqlConnectionStringBuilder Parse(string text, Func<string, string?>? environment = null)
    {
        environment ??= Environment.GetEnvironmentVariable;
        if (string.IsNullOrWhiteSpace(text))
            throw Invalid("is empty");
        try
        {
            var given = LibpqText.Parse(text.Trim());
            var settings = given is null ? new NpgsqlConnectionStringBuilder(text) : [];
            Apply(settings, WithDefaults(given ?? [], environment));

            // Npgsql reads libpq keywords with a mistake in them as one long host name, which later errors would quote.
            if (Hosts(settings).Any(entry => entry.Host.Contains('=')))
                throw Invalid("cannot be read");
            return settings;
        }
        catch (Exception e) when (e is ArgumentException or FormatException or OverflowException or KeyNotFoundException
            or IOException or UnauthorizedAccessException)
        {
            throw Invalid("cannot be read");
        }
    }

    public static string DatabaseOf(string text)
    {
        var settings = Parse(text);
        return settings.Database ?? settings.Username ?? Environment.UserName;
    }

    /// <summary>Returns the connection in the same form but without its passwords, and whether it had any.</summary>
    public static (string Text, bool HadPassword) WithoutPassword(string text)
    {
        text = text.Trim();
        var rest = RemovePasswords(text);
        return (rest, rest != text);
    }

    /// <summary>Writes a connection as libpq's keywords and values.</summary>
    public static string Join(IEnumerable<KeyValuePair<string, string>> values) =>
        string.Join(' ', values.Select(pair => $"{pair.Key}={QuoteIfNeeded(pair.Value)}"));

    /// <summary>Splits a list such as <c>a:5433,[::1],b</c> into hosts and ports.</summary>
    public static IEnumerable<(string Host, int Port)> Hosts(NpgsqlConnectionStringBuilder settings) =>
        settings.Host!
            .Split(',', StringSplitOptions.TrimEntries)
            .Select(entry => SplitHost(entry, settings.Port));

    public static CdcException Invalid(string problem) => new(
        CdcErrorKind.Configuration,
        $"The connection {problem}. Write it as postgres://user:password@host:5432/database, "
        + "with special characters percent-encoded, or as host=… user=… dbname=….");

    private static string RemovePasswords(string text)
    {
        if (text.Split("://", 2) is ["postgres" or "postgresql", _])
        {
            return UrlPassword().Replace(text, "")
                .Replace("?&", "?", StringComparison.Ordinal)
                .TrimEnd('?');
        }

        if (LibpqText.Parse(text) is { } values)
        {
            var removed = values.Remove("password");
            removed |= values.Remove("sslpassword");
            return removed ? Join(values) : text;
        }

        var settings = new NpgsqlConnectionStringBuilder(text);
        var hadPassword = settings.Remove("Password");
        hadPassword |= settings.Remove("SSL Password");
        return hadPassword ? settings.ConnectionString : text;
    }

    private static string QuoteIfNeeded(string value)
    {
        var needsQuotes = value.Length == 0 || value.Any(c => char.IsWhiteSpace(c) || c is '\'' or '\\' or ';');
        if (!needsQuotes)
            return value;
        var escaped = Regex.Replace(value, @"['\\]", @"\$0");
        return $"'{escaped}'";
    }

    private static (string Host, int Port) SplitHost(string entry, int defaultPort)
    {
        // A colon in a socket directory or inside an IPv6 address does not begin a port.
        var colon = entry.LastIndexOf(':');
        var hasPort = colon > 0 && !Path.IsPathRooted(entry) && (entry[colon - 1] == ']' || entry.IndexOf(':') == colon);
        if (!hasPort)
            return (entry.Trim('[', ']'), defaultPort);
        if (!ushort.TryParse(entry.AsSpan(colon + 1), out var port) || port == 0)
            throw Invalid("has a port that is not a number from 1 to 65535");
        return (entry[..colon].Trim('[', ']'), port);
    }

    private static Dictionary<string, string> WithDefaults(Dictionary<string, string> values, Func<string, string?> environment)
    {
        var service = values.GetValueOrDefault("service") ?? environment("PGSERVICE");
        if (!string.IsNullOrEmpty(service))
        {
            var defaults = LibpqText.Service(service, environment)
                ?? throw Invalid("names a service that is in no service file (see PGSERVICEFILE)");
            foreach (var (name, value) in defaults)
                values.TryAdd(name, value);
        }

        var knownNames = Parameters.Select(known => known.Name);
        if (values.Keys.Except(knownNames).Any())
            throw Invalid($"has a parameter that is not one of {string.Join(", ", knownNames)}");
        foreach (var (name, variable, _) in Parameters)
        {
            if (variable is not null)
                values.TryAdd(name, environment(variable) ?? "");
        }

        return values.Where(value => value.Value.Length > 0).ToDictionary();
    }

    /// <summary>Copies libpq's parameters into Npgsql's settings, except where those have a value already.</summary>
    private static void Apply(NpgsqlConnectionStringBuilder settings, Dictionary<string, string> values)
    {
        foreach (var (name, _, keyword) in Parameters)
        {
            if (keyword is null || !values.TryGetValue(name, out var value) || settings.ShouldSerialize(keyword))
                continue;
            settings[keyword] = name == "sslmode" ? value.Replace("-", "", StringComparison.Ordinal) : value;
        }

        // As in libpq, the system's root certificates mean that both the chain and the host name are checked.
        // Any other root certificate makes "require" check the chain.
        if (settings.RootCertificate == "system")
        {
            settings.RootCertificate = null;
            settings.SslMode = SslMode.VerifyFull;
        }
        else if (settings is { SslMode: SslMode.Require, RootCertificate: not null })
        {
            settings.SslMode = SslMode.VerifyCA;
        }

        var ports = values.GetValueOrDefault("port", "")
            .Split(',')
            .Select(ParsePort)
            .ToList();
        if (!settings.ShouldSerialize("Port"))
            settings.Port = ports[0];
        if (!string.IsNullOrWhiteSpace(settings.Host))
            return;

        // Npgsql checks the certificate against the address that it connects to, so under verify-full host wins over hostaddr.
        var needsName = settings.SslMode == SslMode.VerifyFull && values.ContainsKey("host");
        var address = needsName ? null : values.GetValueOrDefault("hostaddr");
        var hostList = address ?? values.GetValueOrDefault("host") ?? LocalHost(settings.Port);
        settings.Host = JoinHosts(hostList.Split(','), ports);
    }

    private static int ParsePort(string text)
    {
        if (text.Length == 0)
            return 5432;
        if (!ushort.TryParse(text, CultureInfo.InvariantCulture, out var port) || port == 0)
            throw Invalid("has a port that is not a number from 1 to 65535");
        return port;
    }

    /// <summary>Writes hosts as Npgsql lists them. A single port applies to every host.</summary>
    private static string JoinHosts(string[] hosts, List<int> ports)
    {
        if (ports.Count > 1 && ports.Count != hosts.Length)
            throw Invalid("has more or fewer ports than hosts");
        if (hosts.Length == 1)
            return hosts[0];
        return string.Join(',', hosts.Select((host, index) => $"[{host}]:{PortAt(index)}"));

        int PortAt(int index) => ports.Count > 1 ? ports[index] : ports[0];
    }

    /// <summary>Returns the usual directory that has a server's Unix socket for this port, or else <c>localhost</c>.</summary>
    private static string LocalHost(int port)
    {
        string[] directories = ["/var/run/postgresql", "/tmp"];
        return Array.Find(directories, directory => File.Exists($"{directory}/.s.PGSQL.{port}")) ?? "localhost";
    }

    [GeneratedRegex(@"(?<=^postgres(ql)?://[^:/?]*):[^/]*(?=@)|(?<=\?)(ssl)?password=[^&]*|&(ssl)?password=[^&]*")]
    private static partial Regex UrlPassword();
}
