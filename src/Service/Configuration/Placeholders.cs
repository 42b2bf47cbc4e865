using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>
/// Fills in the references in a setting's text. <c>${NAME}</c> reads an environment variable. <c>${file:PATH}</c> reads a file
/// and <c>${command:PROGRAM ARGUMENTS}</c> a program's output, both without the line break at the end. <c>$${</c> is a
/// literal <c>${</c>, and a number in braces, such as <c>${1}</c>, is left as it is.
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
            // This is an error, because a mistyped reference that stayed in the text would be used as the secret itself.
            problem("has a ${ that is none of ${NAME}, ${file:PATH} and ${command:PROGRAM}. "
                + "Correct it, or write $${ for the characters themselves");
            return "";
        }

        try
        {
            if (match.Groups["path"] is { Success: true } path)
                return TextFile.Read(reading.PathOf(path.Value)).TrimEnd('\r', '\n');
            if (match.Groups["command"] is { Success: true } command)
            {
                var isUrlPassword = IsUrlPassword(text, match);
                var output = OutputOf(command.Value, reading);
                return isUrlPassword ? Uri.EscapeDataString(output) : output;
            }

            if (Environment.GetEnvironmentVariable(match.Groups["name"].Value) is { } value)
                return value;
            problem($"refers to the environment variable {match.Groups["name"]}, which is not set. Set it, or write the value here");
        }
        catch (CdcException e)
        {
            var kind = match.Groups["path"].Success ? "file" : "command";
            problem($"refers to a {kind}. {e.Message.TrimEnd('.')}");
        }

        return "";
    });

    /// <summary>
    /// Tells whether a reference stands for the password of a PostgreSQL URL. A command's output must be percent-encoded
    /// there, because a token can have characters that would end the password.
    /// </summary>
    private static bool IsUrlPassword(string text, Match match)
    {
        var isUrl = text.Split("://", 2) is ["postgres" or "postgresql", _];
        var before = text.AsSpan(0, match.Index);
        return isUrl && (before.EndsWith(":") || before.EndsWith("password="));
    }

    private static string OutputOf(string command, Reading reading)
    {
        // Once the configuration is loaded, a setting is read only to get its current secret, so the command must run again.
        if (reading.IsOver)
            return SecretCommand.Run(command, reading.Directory);

        if (!reading.Outputs.TryGetValue(command, out var output))
        {
            output = SecretCommand.Run(command, reading.Directory);
            reading.Outputs[command] = output;
        }

        return output;
    }

    [GeneratedRegex(@"\$\$\{|\$\{((?<name>[A-Za-z_][A-Za-z0-9_]*)|file:(?<path>[^}\0]+)|command:(?<command>[^}\0]+))\}|\$\{(?![0-9]+\})")]
    private static partial Regex Syntax();
}
