using System.Globalization;

namespace CdcService.Replication;

/// <summary>How far a destination has come, and in which history. An <see cref="IBookmarkSink"/> stores its text with the data.</summary>
/// <param name="History">Whose changes the destination holds.</param>
/// <param name="Last">The last of them.</param>
public sealed record Bookmark(History History, Position Last)
{
    private const int Version = 1;

    /// <summary>The destination holds data, and cannot say how far it has come: it was altered or replaced.</summary>
    public static Bookmark Unknown { get; } = new(new History("", -1, -1, 0), default);

    /// <summary>The destination, as it is configured, has no place for a bookmark.</summary>
    public static Bookmark NotKept { get; } = new(new History("", -2, -1, 0), default);

    /// <summary>Where the last streamed transaction committed. Zero if there was none.</summary>
    public Lsn CommitLsn { get; init; }

    /// <summary>When it did. A server that was restored can have another transaction at the same LSN, but not with the same time.</summary>
    public DateTime CommittedAt { get; init; }

    /// <summary>
    /// For a destination that cannot store changes and their bookmark in one step: the bookmark of a later write that was begun. Its
    /// changes are sent again, but the server must still have them. It is not part of the text.
    /// </summary>
    public Bookmark? Begun { get; init; }

    /// <summary>Reads what <see cref="ToString"/> wrote. Any other text gives <see cref="Unknown"/>.</summary>
    /// <exception cref="CdcException">A later version of cdc wrote it.</exception>
    public static Bookmark Parse(string text)
    {
        var parts = text.Trim().Split(' ');
        if (parts is ["cdc", var number, ..] && int.TryParse(number, CultureInfo.InvariantCulture, out var version) && version > Version)
            throw new CdcException(CdcErrorKind.Failure, $"A sink's bookmark has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
        if (parts is not ["cdc", "1", var pipeline, var source, var epoch, var timeline, var last, var commitLsn, var ticks])
            return Unknown;
        try
        {
            var history = new History(pipeline, Number(source), Number(epoch), checked((uint)Number(timeline)));
            return new Bookmark(history, Position.Parse(last)) { CommitLsn = Lsn.Parse(commitLsn), CommittedAt = new DateTime(Number(ticks), DateTimeKind.Utc) };
        }
        catch (Exception e) when (e is FormatException or OverflowException or ArgumentOutOfRangeException)
        {
            return Unknown;
        }

        static long Number(string digits) => long.Parse(digits, CultureInfo.InvariantCulture);
    }

    /// <summary>One line of at most 200 ASCII characters, with no quote or backslash.</summary>
    public override string ToString() => string.Create(
        CultureInfo.InvariantCulture, $"cdc {Version} {History.Pipeline} {History.Source} {History.Epoch} {History.Timeline} {Last} {CommitLsn} {CommittedAt.Ticks}");

    /// <summary>The bookmark after more changes, of which there is at least one. Streamed changes that come again do not move it back.</summary>
    internal Bookmark After(ReadOnlySpan<Change> changes)
    {
        var last = changes[^1].Position;
        if (last.Sequence == 0 && last <= Last)
            return this;
        for (var i = changes.Length - 1; i >= 0; i--)
        {
            if (changes[i].Transaction is { } transaction)
                return this with { Last = last, CommitLsn = transaction.CommitLsn, CommittedAt = transaction.CommittedAt };
        }

        return this with { Last = last };
    }
}
