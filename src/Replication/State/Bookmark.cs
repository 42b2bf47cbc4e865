using System.Globalization;

namespace CdcService.Replication;

/// <summary>
/// How far a destination has come, and in which history. An <see cref="IBookmarkSink"/> stores its text with the data.
/// </summary>
/// <param name="History">The history whose changes the destination holds.</param>
/// <param name="Last">The position of the last of those changes.</param>
public sealed record Bookmark(History History, Position Last)
{
    private const int Version = 1;

    /// <summary>Stands for a destination that holds data but cannot say how far it has come, as it was altered or replaced.</summary>
    public static Bookmark Unknown { get; } = new(new History("", -1, -1, 0), default);

    /// <summary>Stands for a destination that, as it is configured, has no place for a bookmark.</summary>
    public static Bookmark NotKept { get; } = new(new History("", -2, -1, 0), default);

    /// <summary>Where the last streamed transaction committed. Zero if there was none.</summary>
    public Lsn CommitLsn { get; init; }

    /// <summary>
    /// When that transaction committed. A server that was restored can have another transaction at the same LSN, but
    /// not with the same time.
    /// </summary>
    public DateTime CommittedAt { get; init; }

    /// <summary>
    /// The bookmark of a later write that was begun, for a destination that cannot store changes and their bookmark in one
    /// step. The changes of that write are sent again, but the server must still have them. It is not part of the text.
    /// </summary>
    public Bookmark? Begun { get; init; }

    /// <summary>Reads what <see cref="ToString"/> wrote. Any other text gives <see cref="Unknown"/>.</summary>
    /// <exception cref="CdcException">A later version of cdc wrote it.</exception>
    public static Bookmark Parse(string text)
    {
        var parts = text.Trim().Split(' ');
        if (parts is ["cdc", var number, ..] && int.TryParse(number, CultureInfo.InvariantCulture, out var version) && version > Version)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"A sink's bookmark has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
        }

        if (parts is not ["cdc", "1", var pipeline, var source, var epoch, var timeline, var last, var commitLsn, var ticks])
            return Unknown;
        try
        {
            var history = new History(pipeline, Number(source), Number(epoch), checked((uint)Number(timeline)));
            return new Bookmark(history, Position.Parse(last))
            {
                CommitLsn = Lsn.Parse(commitLsn),
                CommittedAt = new DateTime(Number(ticks), DateTimeKind.Utc),
            };
        }
        catch (Exception e) when (e is FormatException or OverflowException or ArgumentOutOfRangeException)
        {
            return Unknown;
        }

        static long Number(string digits) => long.Parse(digits, CultureInfo.InvariantCulture);
    }

    /// <summary>One line of at most 200 ASCII characters, with no quote or backslash.</summary>
    public override string ToString() => string.Create(
        CultureInfo.InvariantCulture,
        $"cdc {Version} {History.Pipeline} {History.Source} {History.Epoch} {History.Timeline} {Last} {CommitLsn} {CommittedAt.Ticks}");

    /// <summary>The bookmark after one or more further changes. Streamed changes that come again do not move it back.</summary>
    internal Bookmark After(ReadOnlySpan<Change> changes)
    {
        var last = changes[^1].Position;
        var isStreamed = last.Sequence == 0;
        if (isStreamed && last <= Last)
            return this;
        for (var i = changes.Length - 1; i >= 0; i--)
        {
            if (changes[i].Transaction is { } transaction)
                return this with { Last = last, CommitLsn = transaction.CommitLsn, CommittedAt = transaction.CommittedAt };
        }

        return this with { Last = last };
    }

    /// <summary>Like <see cref="After"/>, for changes that were summed up as a bookmark from the start.</summary>
    internal Bookmark Then(Bookmark later)
    {
        if (later.Last == default || (later.Last.Sequence == 0 && later.Last <= Last))
            return this;
        return later.CommitLsn == default ? this with { Last = later.Last } : later with { History = History, Begun = Begun };
    }
}
