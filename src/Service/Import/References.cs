using System.Text.RegularExpressions;
using CdcService.Configuration;

namespace CdcService.Import;

/// <summary>Turns the references of Connect's config providers, <c>${provider:path:key}</c>, into those of cdc.json.</summary>
internal static partial class References
{
    /// <summary>Whether a value has a part that a provider, a shell or a template fills in.</summary>
    public static bool AreIn(string value) => Unresolved().IsMatch(value);

    /// <summary>
    /// The same for a transform's property. There, <c>${routedByValue}</c> and the like are the transform's own syntax, so only
    /// a name in capitals is taken for a variable.
    /// </summary>
    public static bool AreInTransform(string value) => UnresolvedInTransform().IsMatch(value);

    public static bool IsOne(string value) => Reference().Match(value) is { Success: true } match && match.Length == value.Length;

    public static string Convert(string value, Action<string> note) =>
        ReferenceOrOpening().Replace(value, match => match.Value == "${" ? Placeholders.Escape(match.Value) : ConvertOne(match, note));

    private static string ConvertOne(Match match, Action<string> note)
    {
        var parts = match.Value[2..^1].Split(':', 3);
        switch (parts)
        {
            case [var name] when Variable().IsMatch(name):
                return match.Value;
            case ["env", .., var name] when Variable().IsMatch(name):
                return $"${{{name}}}";
            case ["file", var path, var key] when !key.Contains(':'):
                note($"cdc reads {path} as Connect did, so that file must be there.");
                return $"${{properties:{path}:{key}}}";
            case ["dir" or "directory", var path, var key]:
                note($"cdc reads files in {path} as Connect did, so that directory must be there.");
                return $"${{file:{path.TrimEnd('/')}/{key}}}";

            // What follows a variable's name is its default, which may be a secret.
            case [var name, _, ..] when Variable().IsMatch(name) && !name.Any(char.IsLower):
                note($"The default of the variable {name} is not copied. Set the variable.");
                return $"${{{name}}}";
            default:
                var variable = NotAName().Replace(string.Join('_', parts), "_").ToUpperInvariant();
                note($"cdc has no config provider \"{parts[0]}\". Set the variable {variable} to the value that it gave.");
                return $"${{{variable}}}";
        }
    }

    [GeneratedRegex(@"\$\{[A-Za-z_][^}]*\}")]
    private static partial Regex Reference();

    [GeneratedRegex(@"\$\{[A-Za-z_][^}]*\}|\$\{")]
    private static partial Regex ReferenceOrOpening();

    [GeneratedRegex(@"(?<!\\)\$(\{|[A-Z_]{2})|\{\{")]
    private static partial Regex Unresolved();

    [GeneratedRegex(@"\$\{([^}]*:[^}]*|[A-Z_][A-Z0-9_]+)\}|\{\{")]
    private static partial Regex UnresolvedInTransform();

    [GeneratedRegex(@"^[A-Za-z_][A-Za-z0-9_]*\z")]
    private static partial Regex Variable();

    [GeneratedRegex("[^A-Za-z0-9]+")]
    private static partial Regex NotAName();
}
