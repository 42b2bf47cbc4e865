using System.Text.RegularExpressions;

namespace CdcService.Configuration;

/// <summary><c>${NAME}</c> in a setting reads the environment. <c>$${</c> is a literal <c>${</c>.</summary>
internal static partial class Placeholders
{
    public static string Expand(string text, Action<string> problem) => Syntax().Replace(text, match =>
    {
        if (match.Value == "$${")
            return "${";
        var name = match.Groups["name"].Value;
        var value = Environment.GetEnvironmentVariable(name);
        if (value is null)
            problem($"refers to the environment variable {name}, which is not set. Set it, or write the value here");
        return value ?? "";
    });

    [GeneratedRegex(@"\$\$\{|\$\{(?<name>[A-Za-z_][A-Za-z0-9_]*)\}")]
    private static partial Regex Syntax();
}
