using System.Globalization;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary><c>CDC_SOURCE__SLOT</c> sets <c>source.slot</c>. An entry of a list is named by its number from 0, or by its name.</summary>
internal static class EnvironmentOverrides
{
    private const string Prefix = "CDC_";

    // Other variables without a double underscore are someone else's, such as those that Kubernetes makes for a service named cdc.
    private static readonly string[] TopLevel = ["SINKS", "DETACHAFTER", "DRAINTIMEOUT"];

    public static List<(string Name, string Value)> Current() =>
    [
        .. Environment.GetEnvironmentVariables().Cast<System.Collections.DictionaryEntry>().Select(variable => ((string)variable.Key, (string)variable.Value!))
            .Where(variable => variable.Item1.StartsWith(Prefix, StringComparison.Ordinal) && (variable.Item1.Contains("__", StringComparison.Ordinal) || TopLevel.Any(key => IsSame(key, variable.Item1[Prefix.Length..])))),
    ];

    public static Node Apply(Node root, IEnumerable<(string Name, string Value)> variables) =>
        variables.OrderBy(variable => variable.Name, StringComparer.OrdinalIgnoreCase).Aggregate(root, (node, variable) =>
            Set(node, variable.Name[Prefix.Length..].TrimStart('_').Split("__"), variable.Name, variable.Value));

    /// <summary>A variable's name has no dots or hyphens, and may have underscores between words.</summary>
    public static bool IsSame(string key, string segment) => key.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant).SequenceEqual(segment.Where(char.IsLetterOrDigit).Select(char.ToUpperInvariant));

    private static Node Set(Node? node, string[] path, string name, string value)
    {
        if (path.Length == 0)
            return value.TrimStart() is ['[' or '{', .., ']' or '}'] && node?.Text is null ? Node.Parse(value, name) : new Node(name) { Text = value, IsFromEnvironment = true };
        var isNumber = int.TryParse(path[0], NumberStyles.None, CultureInfo.InvariantCulture, out var index);
        node = node is { Members: not null } or { Items: not null } ? node : new Node(name) { Members = isNumber ? null : [], Items = isNumber ? [] : null, IsFromEnvironment = true };
        if (node.Items is { } items)
        {
            index = isNumber ? index : items.FindIndex(item => IsSame((item.Member("name") ?? item.Member("type"))?.Text ?? "", path[0]));
            if (index < 0 || index > items.Count)
                throw new CdcException(CdcErrorKind.Configuration, $"The variable {name} names no entry of its list. Use an entry's name, or a number from 0 to {items.Count}.");
            if (index == items.Count)
                items.Add(new Node(name));
            items[index] = Set(items[index], path[1..], name, value);
        }
        else if (node.Members!.FindIndex(member => IsSame(member.Key, path[0])) is >= 0 and var found)
        {
            node.Members[found] = (node.Members[found].Key, Set(node.Members[found].Value, path[1..], name, value));
        }
        else
        {
            node.Members.Add((path[0], Set(null, path[1..], name, value)));
        }

        return node;
    }
}
