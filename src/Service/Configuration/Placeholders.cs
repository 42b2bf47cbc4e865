using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>
/// Fills in the references in a setting's text. <c>${NAME}</c> reads an environment variable. <c>${file:PATH}</c> reads a file
/// and <c>${command:PROGRAM ARGUMENTS}</c> a program's output, both without the line break at the end.
/// <c>${properties:PATH:KEY}</c> reads one entry of a Java properties file. <c>$${</c> is a literal <c>${</c>, and a number in
/// braces, such as <c>${1}</c>, is left as it is.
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
            problem("has a ${ that is none of ${NAME}, ${file:PATH}, ${properties:PATH:KEY} and ${command:PROGRAM}. "
                + "Correct it, or write $${ for the characters themselves");
            return "";
        }

        try
        {
            if (match.Groups["path"] is { Success: true } path)
                return TextFile.Read(reading.PathOf(path.Value)).TrimEnd('\r', '\n');
            if (match.Groups["properties"] is { Success: true } properties)
            {
                var entry = EntryOf(reading.PathOf(properties.Value), match.Groups["key"].Value);
                return IsQuotedKeyword(text, match) ? Regex.Replace(entry, @"['\\]", @"\$0") : entry;
            }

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
            var kind = match.Groups["command"].Success ? "command" : "file";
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

    /// <summary>Tells whether a reference is the quoted value of a libpq keyword, in which quotes and backslashes are escaped.</summary>
    private static bool IsQuotedKeyword(string text, Match match) =>
        text.AsSpan(0, match.Index).EndsWith("='") && text.AsSpan(match.Index + match.Length).StartsWith("'");

    private static string EntryOf(string path, string key)
    {
        var entries = JavaProperties.Parse(TextFile.Read(path));
        return entries.LastOrDefault(entry => entry.Key == key).Value
            ?? throw new CdcException(CdcErrorKind.Configuration, $"{path} has no entry {key}. Add it.");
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

    [GeneratedRegex(@"\$\$\{|\$\{((?<name>[A-Za-z_][A-Za-z0-9_]*)|file:(?<path>[^}\0]+)|command:(?<command>[^}\0]+)"
        + @"|properties:(?<properties>[^}\0]+):(?<key>[^}:]+))\}|\$\{(?![0-9]+\})")]
    private static partial Regex Syntax();
}
