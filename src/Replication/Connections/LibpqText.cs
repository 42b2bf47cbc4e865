using System.Text.RegularExpressions;

namespace CdcService.Replication.Connections;

/// <summary>Parses libpq's two forms of a connection, and its service files, into keywords and values.</summary>
internal static partial class LibpqText
{
    /// <summary>Parses a URL or a list of keywords and values. Returns null for a text that is neither.</summary>
    public static Dictionary<string, string>? Parse(string text)
    {
        if (text.Split("://", 2) is ["postgres" or "postgresql", var url])
            return ParseUrl(url);

        // An Npgsql connection string has capitals or spaces in its keywords, which the pattern does not match.
        // If it has neither, it shows itself by a semicolon in what libpq would take for the first value.
        var match = Pairs().Match(text);
        if (!match.Success)
            return null;
        var names = match.Groups["name"].Captures;
        var texts = match.Groups["value"].Captures;
        if (texts[0].Value is [not '\'', ..] first && first.Contains(';'))
            return null;

        var values = new Dictionary<string, string>();
        foreach (var (name, value) in names.Zip(texts))
        {
            var unquoted = value.Value is ['\'', .. var inner, '\''] ? inner : value.Value;
            values[name.Value] = Escape().Replace(unquoted, "$1");
        }

        return values;
    }

    /// <summary>Reads a service from the user's service file, or else from the system's. Returns null if neither has it.</summary>
    public static Dictionary<string, string>? Service(string name, Func<string, string?> environment)
    {
        var userFolder = OperatingSystem.IsWindows()
            ? Path.Combine(Environment.GetFolderPath(Environment.SpecialFolder.ApplicationData), "postgresql")
            : Environment.GetFolderPath(Environment.SpecialFolder.UserProfile);
        var userFile = environment("PGSERVICEFILE") ?? Path.Combine(userFolder, ".pg_service.conf");
        var systemFile = Path.Combine(environment("PGSYSCONFDIR") ?? "/etc/postgresql-common", "pg_service.conf");
        return ReadService(userFile, name) ?? ReadService(systemFile, name);
    }

    private static Dictionary<string, string>? ReadService(string file, string name)
    {
        if (!File.Exists(file))
            return null;
        var fromHeading = File.ReadLines(file)
            .Select(line => line.Trim())
            .SkipWhile(line => line != $"[{name}]")
            .ToList();
        if (fromHeading.Count == 0)
            return null;
        return fromHeading
            .Skip(1)
            .TakeWhile(line => !line.StartsWith('['))
            .Where(line => line is not ("" or ['#', ..]))
            .Select(line => Cut(line, '='))
            .DistinctBy(pair => pair.Before.Trim())
            .ToDictionary(pair => pair.Before.Trim(), pair => pair.After.Trim());
    }

    // System.Uri is of no use here, because it cannot hold several hosts, or a socket directory as the host.
    private static Dictionary<string, string> ParseUrl(string url)
    {
        // As in libpq, the user and password end at an @ ahead of the first slash, so they may hold a question mark.
        var at = Cut(url, '/').Before.LastIndexOf('@');
        var (user, password) = Cut(url[..Math.Max(at, 0)], ':');
        var (path, query) = Cut(url[(at + 1)..], '?');
        var (authority, database) = Cut(path, '/');
        var parameters = query.Split('&', StringSplitOptions.RemoveEmptyEntries);
        if (database.Contains('@') || parameters.Any(parameter => !parameter.Contains('=')))
            throw ConnectionText.Invalid("has an @ after the host, or a parameter without a value");

        var hosts = Array.ConvertAll(authority.Split(','), CutHost);
        (string Name, string Value)[] parts =
        [
            ("user", user),
            ("password", password),
            ("dbname", database),
            ("host", string.Join(',', hosts.Select(host => host.Name))),
            ("port", string.Join(',', hosts.Select(host => host.Port))),
            .. parameters.Select(parameter => parameter == "ssl=true" ? ("sslmode", "require") : Cut(parameter, '=')),
        ];
        var values = new Dictionary<string, string>();
        foreach (var (name, value) in parts)
        {
            // A list of nothing but commas, such as the ports of several hosts that name none, counts as left out.
            if (value.Trim(',').Length > 0)
                values[name] = Uri.UnescapeDataString(value);
        }

        return values;
    }

    /// <summary>Splits <c>host:port</c> or <c>[address]:port</c>. The port is empty if there is none.</summary>
    private static (string Name, string Port) CutHost(string entry)
    {
        var (name, port) = entry is ['[', .. var rest] ? Cut(rest, ']') : Cut(entry, ':');
        return (name, port.TrimStart(':'));
    }

    /// <summary>Splits a text at the first separator. The second part is empty if there is none.</summary>
    private static (string Before, string After) Cut(string text, char separator) =>
        text.Split(separator, 2) is [var before, var after] ? (before, after) : (text, "");

    [GeneratedRegex(@"^(?>(?<name>[a-z_]+)\s*=\s*(?<value>'(?>[^'\\]|\\.)*'|(?!')(?>[^\s\\]|\\.)*)\s*)+\z", RegexOptions.Singleline)]
    private static partial Regex Pairs();

    [GeneratedRegex(@"\\(.)", RegexOptions.Singleline)]
    private static partial Regex Escape();
}
