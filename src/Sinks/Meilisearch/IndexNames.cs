using System.Globalization;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Meilisearch;

/// <summary>Gives each table a legal index, and different tables different ones.</summary>
internal sealed class IndexNames
{
    // The server takes 400 bytes. This leaves room for the suffix of a reindex.
    private const int LongestIndex = 370;
    private const string ReindexMark = "--r";

    private readonly NameTemplate _template;

    /// <exception cref="CdcException">A name in the options is not legal.</exception>
    public IndexNames(MeilisearchSinkOptions options)
    {
        const string Rule = "Use letters, digits, underscores and single hyphens";
        _template = new NameTemplate(options.Index, Escape);
        if (options.Index.Length == 0 || !_template.FixedText.All(IsLegal) || options.Index.Contains("--", StringComparison.Ordinal))
            throw MeilisearchClient.Invalid($"index is not an index name. {Rule}, {{schema}} and {{table}}.");
        if (options.BookmarkIndex.Length is 0 or > LongestIndex || !options.BookmarkIndex.All(IsLegal))
            throw MeilisearchClient.Invalid($"bookmarkIndex is not an index name. {Rule}.");
        Bookmarks = options.BookmarkIndex;
    }

    public string Bookmarks { get; }

    /// <summary>The name of the index that a reindex builds. No table's own index has that form.</summary>
    public static string OfReindex(string live, long id) => string.Create(CultureInfo.InvariantCulture, $"{live}{ReindexMark}{id}");

    /// <summary>The live name that an index was built for. Null for a name that no reindex has made.</summary>
    public static string? LiveNameOf(string index)
    {
        var at = index.LastIndexOf(ReindexMark, StringComparison.Ordinal);
        if (at < 1)
            return null;
        var id = index.AsSpan(at + ReindexMark.Length);
        return long.TryParse(id, NumberStyles.None, CultureInfo.InvariantCulture, out _) ? index[..at] : null;
    }

    public static string Collision(string index, string table, string other) =>
        $"The Meilisearch index {index} is that of {other}, so it cannot take {table}. Put {{schema}} and {{table}} in the sink's index.";

    public string Of(Table table) => NameTemplate.Shorten(_template.Expand(table), LongestIndex, "--h");

    /// <summary>Says which of some tables would share an index, with the fix. Null if none would.</summary>
    public string? FindCollision(IEnumerable<Table> tables)
    {
        var owners = new Dictionary<string, Table>();
        foreach (var table in tables)
        {
            var index = Of(table);
            if (!owners.TryAdd(index, table) && (owners[index].Schema, owners[index].Name) != (table.Schema, table.Name))
                return Collision(index, $"{table}", $"{owners[index]}");
        }

        return null;
    }

    private static bool IsLegal(char c) => char.IsAsciiLetterOrDigit(c) || c is '_' or '-';

    /// <summary>Any byte but a letter, digit or underscore becomes two hyphens and its hex digits. One hyphen is a separator.</summary>
    private static string Escape(string name) => string.Concat(Encoding.UTF8.GetBytes(name).Select(EscapeByte));

    private static string EscapeByte(byte value) => char.IsAsciiLetterOrDigit((char)value) || value == '_'
        ? $"{(char)value}"
        : string.Create(CultureInfo.InvariantCulture, $"--{value:X2}");
}
