using System.Globalization;
using CdcService.Replication;

namespace CdcService.Configuration;

/// <summary>
/// Applies environment variables to the configuration: <c>CDC_SOURCE__SLOT</c> sets <c>source.slot</c>. An entry of a list is
/// addressed by its number, counted from 0, or by its name.
/// </summary>
internal static class EnvironmentOverrides
{
    private const string Prefix = "CDC_";

    // These are the only variables that need no double underscore. Any other CDC_ variable without one belongs to someone
    // else, such as those that Kubernetes makes for a service named cdc.
    private static readonly string[] TopLevel = ["NAME", "SINKS", "DETACHAFTER", "DRAINTIMEOUT"];

    public static List<(string Name, string Value)> Current() => Environment.GetEnvironmentVariables()
        .Cast<System.Collections.DictionaryEntry>()
        .Select(variable => (Name: (string)variable.Key, Value: (string)variable.Value!))
        .Where(variable => IsOverride(variable.Name))
        .ToList();

    public static Node Apply(Node root, IEnumerable<(string Name, string Value)> variables)
    {
        // In sorted order, a variable that sets a whole object or list comes before those that set a part of it.
        foreach (var (name, value) in variables.OrderBy(variable => variable.Name, StringComparer.OrdinalIgnoreCase))
        {
            var path = name[Prefix.Length..].TrimStart('_').Split("__");
            root = Set(root, path, name, value);
        }

        return root;
    }

    /// <summary>
    /// Compares a key with a part of a variable's name, by letters and digits only and in any case. A variable's name has no
    /// dots or hyphens, and may have underscores between words.
    /// </summary>
    public static bool IsSame(string key, string segment)
    {
        return Normalised(key).SequenceEqual(Normalised(segment));

        static IEnumerable<char> Normalised(string text) => text
            .Where(char.IsLetterOrDigit)
            .Select(char.ToUpperInvariant);
    }

    private static bool IsOverride(string name)
    {
        if (!name.StartsWith(Prefix, StringComparison.Ordinal))
            return false;
        return name.Contains("__", StringComparison.Ordinal) || TopLevel.Any(key => IsSame(key, name[Prefix.Length..]));
    }

    /// <summary>Sets the value at a path below a node, and returns what takes the node's place: the node itself, or a new one.</summary>
    private static Node Set(Node? node, string[] path, string name, string value)
    {
        if (path.Length == 0)
        {
            // A value that replaces a text stays a text, even if it looks like JSON.
            var looksLikeJson = value.TrimStart() is ['[' or '{', .., ']' or '}'];
            if (looksLikeJson && node?.Text is null)
                return Node.Parse(value, name);
            return new Node(name) { Text = value, IsFromEnvironment = true };
        }

        // Where the path leads through something that is not there yet, a number makes a list and a word makes an object.
        var isNumber = int.TryParse(path[0], NumberStyles.None, CultureInfo.InvariantCulture, out var index);
        if (node is null || (node.Members is null && node.Items is null))
        {
            node = isNumber
                ? new Node(name) { Items = [], IsFromEnvironment = true }
                : new Node(name) { Members = [], IsFromEnvironment = true };
        }

        if (node.Items is { } items)
        {
            if (!isNumber)
                index = items.FindIndex(item => IsSame(NameOf(item), path[0]));
            SetItem(items, index, path[1..], name, value);
        }
        else
        {
            SetMember(node.Members!, path[0], path[1..], name, value);
        }

        return node;
    }

    /// <summary>Returns the name of a list's entry. A sink that has no name goes by its type.</summary>
    private static string NameOf(Node item) => (item.Member("name") ?? item.Member("type"))?.Text ?? "";

    private static void SetItem(List<Node> items, int index, string[] rest, string name, string value)
    {
        if (index < 0 || index > items.Count)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The variable {name} names no entry of its list. Use an entry's name, or a number from 0 to {items.Count}.");
        }

        if (index == items.Count)
            items.Add(new Node(name));
        items[index] = Set(items[index], rest, name, value);
    }

    private static void SetMember(List<(string Key, Node Value)> members, string key, string[] rest, string name, string value)
    {
        var index = members.FindIndex(member => IsSame(member.Key, key));
        if (index < 0)
        {
            members.Add((key, Set(null, rest, name, value)));
            return;
        }

        var existing = members[index];
        members[index] = (existing.Key, Set(existing.Value, rest, name, value));
    }
}
