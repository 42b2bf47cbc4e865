using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary><c>${NAME}</c> in a setting reads the environment, and <c>${file:PATH}</c> a file without its last line break. <c>$${</c> is a literal <c>${</c>.</summary>
internal static partial class Placeholders
{
    public static string Escape(string text) => text.Replace("${", "$${", StringComparison.Ordinal);

    public static string Expand(string text, string directory, Action<string> problem) => Syntax().Replace(text, match =>
    {
        if (match.Value == "$${")
            return "${";
        if (match.Value == "${")
        {
            // Kept as it is, a mistyped reference would become the secret itself.
            problem("has a ${ that is neither ${NAME} nor ${file:PATH}. Correct it, or write $${ for the characters themselves");
            return "";
        }

        try
        {
            if (match.Groups["path"] is { Success: true } path)
                return TextFile.Read(Path.Combine(directory, path.Value)).TrimEnd('\r', '\n');
            if (Environment.GetEnvironmentVariable(match.Groups["name"].Value) is { } value)
                return value;
            problem($"refers to the environment variable {match.Groups["name"]}, which is not set. Set it, or write the value here");
        }
        catch (CdcException e)
        {
            problem($"refers to a file. {e.Message.TrimEnd('.')}");
        }

        return "";
    });

    [GeneratedRegex(@"\$\$\{|\$\{((?<name>[A-Za-z_][A-Za-z0-9_]*)|file:(?<path>[^}]+))\}|\$\{(?![0-9]+\})")]
    private static partial Regex Syntax();
}
