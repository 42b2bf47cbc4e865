using System.Globalization;
using CdcService.Replication;

namespace CdcService.Sinks.Nats;

/// <summary>How far a stream has come.</summary>
/// <param name="Bookmark">The bookmark of its last event.</param>
/// <param name="Sequence">That event's sequence number.</param>
/// <param name="Generation">
/// Zero until there is a gap, and then the sequence number at the gap. It is a part of each id, since after a gap the source can give
/// another change an id that the server still remembers, and would drop as a duplicate.
/// </param>
internal sealed record Progress(Bookmark Bookmark, ulong Sequence, ulong Generation)
{
    private const int Version = 1;

    /// <summary>Reads what <see cref="ToString"/> wrote. Any other text has the bookmark <see cref="Bookmark.Unknown"/>.</summary>
    public static Progress Parse(string text)
    {
        var parts = text.Split(' ', 4);
        if (int.TryParse(parts[0], CultureInfo.InvariantCulture, out var version) && version > Version && parts.Length == 4)
        {
            throw new CdcException(
                CdcErrorKind.Failure, $"A NATS sink's bookmark has format version {version}, and this cdc reads {Version}. Upgrade cdc.");
        }

        return parts.Length == 4 && version == Version && NumberIn(parts[1]) is { } sequence && NumberIn(parts[2]) is { } generation
            ? new Progress(Bookmark.Parse(parts[3]), sequence, generation)
            : new Progress(Bookmark.Unknown, 0, 0);
    }

    /// <summary>The generation in an id that <see cref="IdOf"/> made.</summary>
    public static ulong GenerationIn(string id) => id.Split('~') is [_, var suffix] ? NumberIn(suffix) ?? 0 : 0;

    /// <summary>The id that the server deduplicates by. It is the event's id, unless that alone would not be unique.</summary>
    /// <param name="position">The event's id.</param>
    /// <param name="earlier">How many events just before this one have the same id.</param>
    /// <param name="generation">See <see cref="Generation"/>.</param>
    public static string IdOf(Position position, int earlier, ulong generation)
    {
        var id = earlier == 0 ? position.ToString() : string.Create(CultureInfo.InvariantCulture, $"{position}.{earlier}");
        return generation == 0 ? id : string.Create(CultureInfo.InvariantCulture, $"{id}~{generation}");
    }

    public override string ToString() => string.Create(CultureInfo.InvariantCulture, $"{Version} {Sequence} {Generation} {Bookmark}");

    private static ulong? NumberIn(string digits) => ulong.TryParse(digits, CultureInfo.InvariantCulture, out var number) ? number : null;
}
