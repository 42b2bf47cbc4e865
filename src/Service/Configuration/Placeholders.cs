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

    /// <param name="text">The setting's text.</param>
    /// <param name="reading">The reading that the setting is part of.</param>
    /// <param name="problem">Gets each mistake, as the rest of a sentence about the setting.</param>
    /// <param name="unknown">In an offline reading, gets the reason for each reference that a stand-in has replaced.</param>
    public static string Expand(string text, Reading reading, Action<string> problem, Action<string>? unknown = null) =>
        Syntax().Replace(text, match => ValueOf(match, text, reading, problem, unknown));

    private static string ValueOf(Match match, string text, Reading reading, Action<string> problem, Action<string>? unknown)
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
                if (reading.Offline is not null)
                {
                    SecretCommand.Validate(command.Value);
                    return StandIn("refers to a command, which was not run");
                }

                var isUrlPassword = IsUrlPassword(text, match);
                var output = OutputOf(command.Value, reading);
                return isUrlPassword ? Uri.EscapeDataString(output) : output;
            }

            if (Environment.GetEnvironmentVariable(match.Groups["name"].Value) is { } value)
                return value;
            var reason = $"refers to the environment variable {match.Groups["name"]}, which is not set";
            if (reading.Offline is { IsStrict: false })
                return StandIn(reason);
            problem($"{reason}. Set it, or write the value here");
        }
        catch (CdcException e)
        {
            var isCommand = match.Groups["command"].Success;
            var reason = $"refers to a {(isCommand ? "command" : "file")}. {e.Message.TrimEnd('.')}";
            if (!isCommand && reading.Offline is { IsStrict: false })
                return StandIn(reason);
            problem(reason);
        }

        return "";

        string StandIn(string reason)
        {
            unknown?.Invoke(reason);
            return reading.Offline!.StandInFor(match.Value);
        }
    }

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
