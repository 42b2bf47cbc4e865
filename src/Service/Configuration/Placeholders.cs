using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>
/// <c>${NAME}</c> in a setting reads the environment, <c>${file:PATH}</c> a file and <c>${command:PROGRAM ARGUMENTS}</c> a program's
/// output, both without the last line break. <c>$${</c> is a literal <c>${</c>.
/// </summary>
internal static partial class Placeholders
{
    public static string Escape(string text) => text.Replace("${", "$${", StringComparison.Ordinal);

    public static string Expand(string text, Reading reading, Action<string> problem) => Syntax().Replace(text, match =>
    {
        if (match.Value == "$${")
            return "${";
        if (match.Value == "${")
        {
            // Kept as it is, a mistyped reference would become the secret itself.
            problem("has a ${ that is none of ${NAME}, ${file:PATH} and ${command:PROGRAM}. Correct it, or write $${ for the characters themselves");
            return "";
        }

        try
        {
            if (match.Groups["path"] is { Success: true } path)
                return TextFile.Read(reading.PathOf(path.Value)).TrimEnd('\r', '\n');
            if (match.Groups["command"] is { Success: true } command)
                return IsUrlPassword(text, match) ? Uri.EscapeDataString(OutputOf(command.Value, reading)) : OutputOf(command.Value, reading);
            if (Environment.GetEnvironmentVariable(match.Groups["name"].Value) is { } value)
                return value;
            problem($"refers to the environment variable {match.Groups["name"]}, which is not set. Set it, or write the value here");
        }
        catch (CdcException e)
        {
            problem($"refers to a {(match.Groups["path"].Success ? "file" : "command")}. {e.Message.TrimEnd('.')}");
        }

        return "";
    });

    /// <summary>A token has characters that would end a URL's password.</summary>
    private static bool IsUrlPassword(string text, Match match) =>
        match.Index > 0 && text.Split("://", 2) is ["postgres" or "postgresql", _] && (text[match.Index - 1] == ':' || text.AsSpan(0, match.Index).EndsWith("password="));

    private static string OutputOf(string command, Reading reading)
    {
        if (reading.IsOver)
            return SecretCommand.Run(command, reading.Directory);
        return reading.Outputs.TryGetValue(command, out var output) ? output : reading.Outputs[command] = SecretCommand.Run(command, reading.Directory);
    }

    [GeneratedRegex(@"\$\$\{|\$\{((?<name>[A-Za-z_][A-Za-z0-9_]*)|file:(?<path>[^}\0]+)|command:(?<command>[^}\0]+))\}|\$\{(?![0-9]+\})")]
    private static partial Regex Syntax();
}
