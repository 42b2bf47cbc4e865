using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>The keys of a sink's streams.</summary>
internal sealed partial class StreamNames(RedisSinkOptions options)
{
    public static bool IsValid(string template) => template.Length > 0 && !Placeholder().Replace(template, "").AsSpan().ContainsAny("{}");

    /// <summary>Without a table, it is the stream of logical messages.</summary>
    public string Of(Table? table)
    {
        if (table is null)
            return options.Prefix + options.MessageStream;
        var name = Placeholder().Replace(options.Stream, match => KeyText.OfName(match.Value == "{schema}" ? table.Schema : table.Name));
        return options.Prefix + name;
    }

    /// <summary>The prefixes under which a cache could take one of these streams for a row, and delete it.</summary>
    public IEnumerable<string> CachePrefixes() =>
        from key in new[] { options.Prefix + options.Stream, options.Prefix + options.MessageStream }
        from length in Enumerable.Range(0, key.Length)
        where StartOfRow().IsMatch(key.AsSpan(length))
        select key[..length];

    [GeneratedRegex(@"^[^:.]+\.[^:.]+:")]
    private static partial Regex StartOfRow();

    [GeneratedRegex(@"\{(schema|table)\}")]
    private static partial Regex Placeholder();
}
