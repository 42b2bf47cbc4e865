using Npgsql;

namespace CdcService.Replication;

/// <summary>Reads a <c>postgres://</c> URL or an Npgsql string. No error repeats any of it, since a password may be anywhere in a wrong one.</summary>
internal static class ConnectionText
{
    private static readonly Dictionary<string, string> UrlParameters = new()
    {
        ["host"] = "Host",
        ["port"] = "Port",
        ["dbname"] = "Database",
        ["user"] = "Username",
        ["password"] = "Password",
        ["passfile"] = "Passfile",
        ["application_name"] = "Application Name",
        ["connect_timeout"] = "Timeout",
        ["options"] = "Options",
        ["sslmode"] = "SSL Mode",
        ["sslcert"] = "SSL Certificate",
        ["sslkey"] = "SSL Key",
        ["sslpassword"] = "SSL Password",
        ["sslrootcert"] = "Root Certificate",
        ["channel_binding"] = "Channel Binding",
        ["gssencmode"] = "GSS Encryption Mode",
        ["target_session_attrs"] = "Target Session Attributes",
    };

    public static NpgsqlConnectionStringBuilder Parse(string text)
    {
        NpgsqlConnectionStringBuilder settings;
        try
        {
            settings = text.Trim().Split("://", 2) is ["postgres" or "postgresql", var url] ? ParseUrl(url) : new NpgsqlConnectionStringBuilder(text);
        }
        catch (Exception e) when (e is ArgumentException or FormatException or OverflowException or KeyNotFoundException)
        {
            throw Invalid("cannot be read");
        }

        return string.IsNullOrWhiteSpace(settings.Host) ? throw Invalid("names no host") : settings;
    }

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

    // System.Uri cannot hold several hosts, or a socket directory as the host.
    private static NpgsqlConnectionStringBuilder ParseUrl(string url)
    {
        var settings = new NpgsqlConnectionStringBuilder { Host = "localhost" };
        var (path, query) = Cut(url, '?');
        var (authority, database) = Cut(path, '/');
        if (database.Contains('@'))
            throw Invalid("has an @ after the host");
        var at = authority.LastIndexOf('@');
        var (user, password) = Cut(authority[..Math.Max(at, 0)], ':');
        Set("Username", user);
        Set("Password", password);
        Set("Host", authority[(at + 1)..]);
        Set("Database", database);
        foreach (var parameter in query.Split('&', StringSplitOptions.RemoveEmptyEntries))
        {
            var (name, value) = Cut(parameter, '=');
            if (!UrlParameters.TryGetValue(name, out var keyword))
                throw Invalid($"has a parameter that is not one of {string.Join(", ", UrlParameters.Keys)}");
            Set(keyword, name == "sslmode" ? value.Replace("-", "", StringComparison.Ordinal) : value);
        }

        _ = Hosts(settings).Count();
        return settings;

        void Set(string keyword, string value)
        {
            if (value.Length > 0)
                settings[keyword] = Uri.UnescapeDataString(value);
        }
    }

    private static (string Before, string After) Cut(string text, char separator) =>
        text.Split(separator, 2) is [var before, var after] ? (before, after) : (text, "");

    private static CdcException Invalid(string problem) => new(
        CdcErrorKind.Configuration,
        $"The connection {problem}. Write it as postgres://user:password@host:5432/database, with special characters percent-encoded, "
        + "or as Host=…;Username=…;Password=…;Database=….");
}
