using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>A name with <c>{schema}</c> and <c>{table}</c> in it, such as a topic's.</summary>
internal sealed partial class NameTemplate(string template, Func<string, string> escape)
{
    /// <summary>What is left without the placeholders. A mistyped one stays in it.</summary>
    public string FixedText => Placeholder().Replace(template, "");

    public string Expand(Table table) => Placeholder().Replace(template, match => escape(match.Value == "{schema}" ? table.Schema : table.Name));

    [GeneratedRegex(@"\{(schema|table)\}")]
    private static partial Regex Placeholder();
}
