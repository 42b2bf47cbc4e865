using System.Text.RegularExpressions;
using Npgsql;

namespace CdcService.Replication.Connections;

/// <summary>Npgsql reads <c>.pgpass</c> itself, but does not know that libpq looks a Unix socket up as <c>localhost</c>.</summary>
internal static partial class PasswordFile
{
    public static string? ForSocket(NpgsqlConnectionStringBuilder settings)
    {
        var path = settings.Passfile ?? Path.Combine(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile), ".pgpass");
        var user = settings.Username ?? Environment.UserName;
        string[] wanted = ["localhost", $"{settings.Port}", settings.Database ?? user, user];
        return !File.Exists(path) ? null : File.ReadLines(path).Select(line => Entry().Match(line).Groups["field"].Captures.Select(field => Escape().Replace(field.Value, "$1")).ToList())
            .FirstOrDefault(fields => fields.Count == 5 && wanted.Zip(fields).All(pair => pair.Second == "*" || pair.Second == pair.First))?[4];
    }

    [GeneratedRegex(@"^(?!#)((?<field>(?>[^:\\]|\\.)*):){4}(?<field>(?>[^:\\]|\\.)*)")]
    private static partial Regex Entry();

    [GeneratedRegex(@"\\(.)")]
    private static partial Regex Escape();
}
