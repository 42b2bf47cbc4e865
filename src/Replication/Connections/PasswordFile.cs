using System.Text.RegularExpressions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>
/// Finds the password for a Unix socket in <c>.pgpass</c>. Npgsql reads that file itself, but does not know that libpq
/// looks a socket up as <c>localhost</c>.
/// </summary>
internal static partial class PasswordFile
{
    public static string? ForSocket(NpgsqlConnectionStringBuilder settings)
    {
        var path = settings.Passfile ?? Path.Combine(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile), ".pgpass");
        var user = settings.Username ?? Environment.UserName;
        string[] wanted = ["localhost", $"{settings.Port}", settings.Database ?? user, user];
        if (!File.Exists(path))
            return null;

        // An entry is host:port:database:user:password, and a * in one of the first four fields matches anything.
        foreach (var line in File.ReadLines(path))
        {
            var fields = FieldsOf(line);
            if (fields.Count == 5 && wanted.Zip(fields).All(pair => pair.Second == "*" || Unescaped(pair.Second) == pair.First))
                return Unescaped(fields[4]);
        }

        return null;
    }

    private static List<string> FieldsOf(string line) =>
        Entry().Match(line).Groups["field"].Captures
            .Select(field => field.Value)
            .ToList();

    private static string Unescaped(string field) => Escape().Replace(field, "$1");

    [GeneratedRegex(@"^(?!#)((?<field>(?>[^:\\]|\\.)*):){4}(?<field>(?>[^:\\]|\\.)*)")]
    private static partial Regex Entry();

    [GeneratedRegex(@"\\(.)")]
    private static partial Regex Escape();
}
