using System.Globalization;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>Gives each table a legal index, and different tables different ones.</summary>
internal sealed class IndexNames
{
    private const int LongestIndex = 255;

    private readonly NameTemplate _template;
    private readonly long? _reindex;

    public IndexNames(string template)
    {
        _template = new NameTemplate(template, Escape);
        if (template is "" or "." or ".." or ['-' or '_', ..] || !_template.FixedText.All(IsLegal))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"\"{template}\" is not an index name. Use lower-case letters, digits, dots, underscores, hyphens, "
                + "{schema} and {table}, and start with no underscore or hyphen.");
        }
    }

    private IndexNames(NameTemplate template, long? reindex)
    {
        _template = template;
        _reindex = reindex;
    }

    /// <summary>The names of the indexes that a reindex builds, or with null those of the live ones.</summary>
    public IndexNames OfReindex(long? id) => new(_template, id);

    public string Of(Table table)
    {
        var index = _template.Expand(table);
        if (index is ['_', .. var rest])
            index = "~095" + rest;
        index = NameTemplate.Shorten(index, LongestIndex, "~~");
        return _reindex is { } id ? ReindexNames.Of(index, id) : index;
    }

    private static bool IsLegal(char c) => char.IsAsciiLetterLower(c) || char.IsAsciiDigit(c) || c is '.' or '_' or '-';

    /// <summary>
    /// A capital becomes a tilde and its small letter. Any other byte but a small letter, digit or underscore becomes a
    /// tilde and three digits.
    /// </summary>
    private static string Escape(string name) => string.Concat(Encoding.UTF8.GetBytes(name).Select(EscapeByte));

    private static string EscapeByte(byte value) => (char)value switch
    {
        var c when char.IsAsciiLetterLower(c) || char.IsAsciiDigit(c) || c == '_' => $"{c}",
        var c when char.IsAsciiLetterUpper(c) => $"~{char.ToLowerInvariant(c)}",
        _ => string.Create(CultureInfo.InvariantCulture, $"~{value:D3}"),
    };
}
