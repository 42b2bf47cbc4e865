using System.Security.Cryptography;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>A name with <c>{schema}</c> and <c>{table}</c> in it, such as a topic's.</summary>
internal sealed partial class NameTemplate(string template, Func<string, string> escape)
{
    /// <summary>The template without its placeholders. A mistyped placeholder stays in this text.</summary>
    public string FixedText => Placeholder().Replace(template, "");

    /// <summary>Cuts a name that is too long, and ends it with a hash of the whole so that it stays apart from others.</summary>
    public static string Shorten(string name, int longest, string separator)
    {
        if (name.Length <= longest)
            return name;
        var hash = Convert.ToHexStringLower(SHA256.HashData(Encoding.UTF8.GetBytes(name)), 0, 8);
        return name[..(longest - hash.Length - separator.Length)] + separator + hash;
    }

    public string Expand(Table table) =>
        Placeholder().Replace(template, match => escape(match.Value == "{schema}" ? table.Schema : table.Name));

    [GeneratedRegex(@"\{(schema|table)\}")]
    private static partial Regex Placeholder();
}
