using System.Globalization;
using System.Text.RegularExpressions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Reads a connection in either of libpq's forms, or Npgsql's. What it leaves out comes from a service file, and then from
/// the PG* variables. No error repeats any of it, since a password may be anywhere in a wrong one.
/// </summary>
internal static partial class ConnectionText
{
    // libpq's keyword, its variable, and Npgsql's keyword. Those without one are handled by name, or change nothing here.
    private static readonly (string Name, string? Variable, string? Keyword)[] Parameters =
    [
        ("host", "PGHOST", null), ("hostaddr", "PGHOSTADDR", null), ("port", "PGPORT", null), ("service", "PGSERVICE", null),
        ("dbname", "PGDATABASE", "Database"), ("user", "PGUSER", "Username"), ("password", "PGPASSWORD", "Password"), ("passfile", "PGPASSFILE", "Passfile"),
        ("application_name", "PGAPPNAME", "Application Name"), ("connect_timeout", "PGCONNECT_TIMEOUT", "Timeout"), ("options", "PGOPTIONS", "Options"),
        ("sslmode", "PGSSLMODE", "SSL Mode"), ("sslcert", "PGSSLCERT", "SSL Certificate"), ("sslkey", "PGSSLKEY", "SSL Key"), ("sslpassword", null, "SSL Password"),
        ("sslrootcert", "PGSSLROOTCERT", "Root Certificate"), ("sslnegotiation", "PGSSLNEGOTIATION", "SSL Negotiation"), ("channel_binding", "PGCHANNELBINDING", "Channel Binding"),
        ("gssencmode", "PGGSSENCMODE", "GSS Encryption Mode"), ("krbsrvname", "PGKRBSRVNAME", "Kerberos Service Name"), ("target_session_attrs", "PGTARGETSESSIONATTRS", "Target Session Attributes"),
        ("keepalives_idle", null, "TCP Keepalive Time"), ("keepalives_interval", null, "TCP Keepalive Interval"),
        ("keepalives", null, null), ("keepalives_count", null, null), ("tcp_user_timeout", null, null), ("client_encoding", null, null), ("replication", null, null),
        ("fallback_application_name", null, null), ("sslsni", null, null), ("sslcompression", null, null), ("load_balance_hosts", null, null),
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

            // Npgsql takes libpq's form with a mistake in it for one long host, which errors would then repeat.
            return Hosts(settings).Any(entry => entry.Host.Contains('=')) ? throw Invalid("cannot be read") : settings;
        }
        catch (Exception e) when (e is ArgumentException or FormatException or OverflowException or KeyNotFoundException or IOException or UnauthorizedAccessException)
        {
            throw Invalid("cannot be read");
        }
    }

    public static string DatabaseOf(string text) => Parse(text) is var settings ? settings.Database ?? settings.Username ?? Environment.UserName : "";

    /// <summary>The same connection in the same form, and whether it had a password.</summary>
    public static (string Text, bool HadPassword) WithoutPassword(string text)
    {
        text = text.Trim();
        var rest = text.Split("://", 2) is ["postgres" or "postgresql", _] ? UrlPassword().Replace(text, "").Replace("?&", "?", StringComparison.Ordinal).TrimEnd('?')
            : LibpqText.Parse(text) is { } values ? values.Remove("password") | values.Remove("sslpassword") ? Join(values) : text
            : new NpgsqlConnectionStringBuilder(text) is var settings && settings.Remove("Password") | settings.Remove("SSL Password") ? settings.ConnectionString : text;
        return (rest, rest != text);
    }

    /// <summary>libpq's form with keywords.</summary>
    public static string Join(IEnumerable<KeyValuePair<string, string>> values) => string.Join(' ', values.Select(pair =>
        $"{pair.Key}={(pair.Value.Length > 0 && !pair.Value.Any(c => char.IsWhiteSpace(c) || c is '\'' or '\\' or ';') ? pair.Value : $"'{Regex.Replace(pair.Value, @"['\\]", @"\$0")}'")}"));

    /// <summary>Splits <c>a:5433,[::1],b</c>.</summary>
    public static IEnumerable<(string Host, int Port)> Hosts(NpgsqlConnectionStringBuilder settings) =>
        settings.Host!.Split(',', StringSplitOptions.TrimEntries).Select(entry =>
        {
            var colon = entry.LastIndexOf(':');
            var hasPort = colon > 0 && !Path.IsPathRooted(entry) && (entry[colon - 1] == ']' || entry.IndexOf(':') == colon);
            if (!hasPort)
                return (entry.Trim('[', ']'), settings.Port);
            return ushort.TryParse(entry.AsSpan(colon + 1), out var port) && port > 0
                ? (entry[..colon].Trim('[', ']'), (int)port)
                : throw Invalid("has a port that is not a number from 1 to 65535");
        });

    public static CdcException Invalid(string problem) => new(
        CdcErrorKind.Configuration,
        $"The connection {problem}. Write it as postgres://user:password@host:5432/database, with special characters percent-encoded, or as host=… user=… dbname=….");

    private static Dictionary<string, string> WithDefaults(Dictionary<string, string> values, Func<string, string?> environment)
    {
        if ((values.GetValueOrDefault("service") ?? environment("PGSERVICE")) is { Length: > 0 } service)
        {
            foreach (var (name, value) in LibpqText.Service(service, environment) ?? throw Invalid("names a service that is in no service file (see PGSERVICEFILE)"))
                values.TryAdd(name, value);
        }

        if (values.Keys.Except(Parameters.Select(known => known.Name)).Any())
            throw Invalid($"has a parameter that is not one of {string.Join(", ", Parameters.Select(known => known.Name))}");
        foreach (var (name, variable, _) in Parameters.Where(known => known.Variable is not null))
            values.TryAdd(name, environment(variable!) ?? "");
        return values.Where(value => value.Value.Length > 0).ToDictionary();
    }

    private static void Apply(NpgsqlConnectionStringBuilder settings, Dictionary<string, string> values)
    {
        foreach (var (name, _, keyword) in Parameters.Where(known => known.Keyword is not null && values.ContainsKey(known.Name) && !settings.ShouldSerialize(known.Keyword)))
            settings[keyword!] = name == "sslmode" ? values[name].Replace("-", "", StringComparison.Ordinal) : values[name];

        // As in libpq, a root certificate makes "require" check the chain, and the system's make it check the name too.
        if (settings.RootCertificate == "system")
            (settings.RootCertificate, settings.SslMode) = (null, SslMode.VerifyFull);
        else if (settings is { SslMode: SslMode.Require, RootCertificate: not null })
            settings.SslMode = SslMode.VerifyCA;

        var ports = values.GetValueOrDefault("port", "").Split(',').Select(port => port.Length == 0 ? 5432 : ushort.TryParse(port, CultureInfo.InvariantCulture, out var number) && number > 0
            ? number : throw Invalid("has a port that is not a number from 1 to 65535")).ToList();
        if (!settings.ShouldSerialize("Port"))
            settings.Port = ports[0];
        if (!string.IsNullOrWhiteSpace(settings.Host))
            return;

        // Npgsql checks a certificate against the address that it connects to, so a name is preferred when that matters.
        var address = settings.SslMode == SslMode.VerifyFull && values.ContainsKey("host") ? null : values.GetValueOrDefault("hostaddr");
        var hosts = (address ?? values.GetValueOrDefault("host") ?? LocalHost(settings.Port)).Split(',');
        if (ports.Count > 1 && ports.Count != hosts.Length)
            throw Invalid("has more or fewer ports than hosts");
        settings.Host = hosts.Length == 1 ? hosts[0] : string.Join(',', hosts.Select((host, index) => $"[{host}]:{ports[ports.Count > 1 ? index : 0]}"));
    }

    private static string LocalHost(int port) => Array.Find(["/var/run/postgresql", "/tmp"], directory => File.Exists($"{directory}/.s.PGSQL.{port}")) ?? "localhost";

    [GeneratedRegex(@"(?<=^postgres(ql)?://[^:/?]*):[^/]*(?=@)|(?<=\?)(ssl)?password=[^&]*|&(ssl)?password=[^&]*")]
    private static partial Regex UrlPassword();
}
