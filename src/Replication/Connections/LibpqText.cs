using System.Text.RegularExpressions;

namespace CdcService.Replication.Connections;

/// <summary>Reads libpq's two forms of a connection, and its service files, into keywords and values.</summary>
internal static partial class LibpqText
{
    /// <summary>Null for a text in neither form.</summary>
    public static Dictionary<string, string>? Parse(string text)
    {
        if (text.Split("://", 2) is ["postgres" or "postgresql", var url])
            return ParseUrl(url);

        // Npgsql's keywords have capitals or spaces, or its first value ends at a semicolon.
        var match = Pairs().Match(text);
        if (!match.Success || (match.Groups["value"].Captures[0].Value is [not '\'', ..] first && first.Contains(';')))
            return null;
        var values = new Dictionary<string, string>();
        foreach (var (name, value) in match.Groups["name"].Captures.Zip(match.Groups["value"].Captures))
            values[name.Value] = Escape().Replace(value.Value is ['\'', .. var quoted, '\''] ? quoted : value.Value, "$1");
        return values;
    }

    /// <summary>The user's file comes before the system's. Null when neither has the service.</summary>
    public static Dictionary<string, string>? Service(string name, Func<string, string?> environment)
    {
        string[] files =
        [
            environment("PGSERVICEFILE") ?? Path.Combine(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile), ".pg_service.conf"),
            Path.Combine(environment("PGSYSCONFDIR") ?? "/etc/postgresql-common", "pg_service.conf"),
        ];
        var lines = files.Where(File.Exists).Select(file => File.ReadLines(file).Select(line => line.Trim()).SkipWhile(line => line != $"[{name}]").ToList()).FirstOrDefault(found => found.Count > 0);
        return lines?.Skip(1).TakeWhile(line => !line.StartsWith('[')).Where(line => line is not ("" or ['#', ..])).Select(line => Cut(line, '='))
            .DistinctBy(pair => pair.Before).ToDictionary(pair => pair.Before.Trim(), pair => pair.After.Trim());
    }

    // System.Uri cannot hold several hosts, or a socket directory as the host.
    private static Dictionary<string, string> ParseUrl(string url)
    {
        // As in libpq, the user and password end at an @ ahead of the first slash, so they may hold a question mark.
        var at = Cut(url, '/').Before.LastIndexOf('@');
        var (user, password) = Cut(url[..Math.Max(at, 0)], ':');
        var (path, query) = Cut(url[(at + 1)..], '?');
        var (authority, database) = Cut(path, '/');
        if (database.Contains('@') || query.Split('&', StringSplitOptions.RemoveEmptyEntries).Any(parameter => !parameter.Contains('=')))
            throw ConnectionText.Invalid("has an @ after the host, or a parameter without a value");
        var hosts = Array.ConvertAll(authority.Split(','), entry => entry is ['[', .. var rest] ? Cut(rest, ']') : Cut(entry, ':'));
        (string Name, string Value)[] parts =
        [
            ("user", user), ("password", password), ("dbname", database),
            ("host", string.Join(',', hosts.Select(host => host.Before))), ("port", string.Join(',', hosts.Select(host => host.After.TrimStart(':')))),
            .. query.Split('&', StringSplitOptions.RemoveEmptyEntries).Select(parameter => parameter == "ssl=true" ? ("sslmode", "require") : Cut(parameter, '=')),
        ];
        var values = new Dictionary<string, string>();
        foreach (var (name, value) in parts.Where(part => part.Value.Trim(',').Length > 0))
            values[name] = Uri.UnescapeDataString(value);
        return values;
    }

    private static (string Before, string After) Cut(string text, char separator) => text.Split(separator, 2) is [var before, var after] ? (before, after) : (text, "");

    [GeneratedRegex(@"^(?>(?<name>[a-z_]+)\s*=\s*(?<value>'(?>[^'\\]|\\.)*'|(?!')(?>[^\s\\]|\\.)*)\s*)+\z", RegexOptions.Singleline)]
    private static partial Regex Pairs();

    [GeneratedRegex(@"\\(.)", RegexOptions.Singleline)]
    private static partial Regex Escape();
}
