using System.Globalization;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Names the indexes that reindexes build: the live name, <c>~~r</c> and the id. No table's own name has that form.</summary>
internal static class ReindexNames
{
    public const string Separator = "~~r";

    // This leaves room for the separator and any id within the server's limit of 255 bytes.
    private const int LongestStem = 233;

    public static string Of(string live, long id) => string.Create(CultureInfo.InvariantCulture, $"{StemOf(live)}{Separator}{id}");

    /// <summary>What the names of all the indexes that are built for a live name begin with.</summary>
    public static string StemOf(string live) => NameTemplate.Shorten(live, LongestStem, "~~");

    /// <summary>Returns null for a name that no reindex has made.</summary>
    public static (string Stem, long Id)? Parse(string index)
    {
        var at = index.LastIndexOf(Separator, StringComparison.Ordinal);
        if (at < 0 || !long.TryParse(index.AsSpan(at + Separator.Length), NumberStyles.None, CultureInfo.InvariantCulture, out var id))
            return null;
        return (index[..at], id);
    }
}
