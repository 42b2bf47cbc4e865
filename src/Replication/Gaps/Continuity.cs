using CdcService.Replication.Connections;
using CdcService.Replication.Errors;
using CdcService.Replication.State;

namespace CdcService.Replication.Gaps;

/// <summary>Shows that a server can go on exactly where the checkpoints left off, or says why not.</summary>
internal static class Continuity
{
    /// <summary>Checks the cluster, the database and the timeline.</summary>
    /// <param name="saved">The server whose WAL was read so far.</param>
    /// <param name="given">The last change that each sink was given.</param>
    /// <param name="server">The server that is there now.</param>
    /// <param name="info">More facts about that server.</param>
    /// <param name="slot">The pipeline's slot on it, if there is one.</param>
    public static void CheckHistory(
        SourceIdentity saved, IEnumerable<Bookmark> given, ServerIdentity server, ServerInfo info, SlotInfo? slot)
    {
        // Another cluster or another database may only mean a wrong address, so these two gaps are not saved in the state.
        if (server.SystemId != saved.SystemId)
        {
            var how = info.Version > saved.Version && saved.Version > 0
                ? $"It may have been upgraded from {saved.Version} to {info.Version}."
                : "Check source.connection.";
            throw new GapException(
                $"This is another PostgreSQL cluster (system id {server.SystemId})"
                + $" than the one the state belongs to ({saved.SystemId}). {how}",
                isLasting: false);
        }

        if (info.Database != saved.Database)
        {
            throw new GapException(
                $"The state belongs to the database \"{saved.Database}\", not to \"{info.Database}\". Check source.connection.",
                isLasting: false);
        }

        var furthest = given.Max(bookmark => bookmark.Last.Lsn);
        var isBehind = server.Timeline < saved.Timeline || (server.Timeline == saved.Timeline && server.WalEnd < furthest);
        if (info.IsStandby && isBehind)
            throw new SourceUnavailableException($"the standby has not yet replayed up to {furthest}");

        // A stream from a standby runs on through its promotion, while the state still has the old timeline. A slot that is
        // past the fork shows that this happened here, so the last changes came from this server's new timeline.
        var ranOn = saved.IsStandby && server.Forks.TryGetValue(saved.Timeline, out var fork) && slot?.Confirmed > fork;
        var timeline = ranOn ? server.Timeline : saved.Timeline;
        if (LossOf(timeline, furthest, server) is { } loss)
            throw new GapException($"Changes up to {furthest} were delivered. {loss}");
    }

    /// <summary>Says in whole sentences why the server's WAL cannot have a position of a timeline. Returns null if it can.</summary>
    public static string? LossOf(uint timeline, Lsn position, ServerIdentity server)
    {
        if (server.Timeline == timeline)
            return server.WalEnd < position ? $"The server's log ends at {server.WalEnd}. It seems to be restored from a backup." : null;
        if (!server.Forks.TryGetValue(timeline, out var fork))
            return $"They are of timeline {timeline}, and the server's timeline {server.Timeline} does not descend from that.";
        if (fork < position)
        {
            return $"The server left timeline {timeline} at {fork}."
                + " It was restored from a backup, or promoted while it was behind, so the sinks may hold changes that it does not.";
        }

        return null;
    }

    /// <summary>Checks that the slot exists, is valid, and has not moved past what the sinks need.</summary>
    /// <param name="name">The slot's name.</param>
    /// <param name="slot">The slot, if it exists.</param>
    /// <param name="needed">Where the slowest sink resumes. Null when that is not known.</param>
    public static SlotInfo CheckSlot(string name, SlotInfo? slot, Lsn? needed)
    {
        if (slot is null)
        {
            var since = needed?.ToString() ?? "the last run";
            throw new GapException($"The slot \"{name}\" does not exist, so the changes since {since} are gone.");
        }

        if (slot.Invalidation is { } reason)
        {
            throw new GapException(
                $"The server invalidated the slot \"{name}\", with the invalidation_reason {reason}. {RemedyOf(reason)}");
        }

        if (slot.Confirmed > needed)
        {
            throw new GapException(
                $"The slot \"{name}\" is at {slot.Confirmed}, past the checkpoint {needed}."
                + " It was created again or advanced by another client, or the state was restored from a backup.");
        }

        return slot;
    }

    private static string RemedyOf(string reason) => reason switch
    {
        "wal_removed" => "It held more WAL than max_slot_wal_keep_size allows; raise that.",
        "idle_timeout" => "It was not read for longer than idle_replication_slot_timeout, which also counts a snapshot's time;"
            + " raise that, or set it to 0.",
        "rows_removed" => "The primary removed catalog rows that it needed; turn on hot_standby_feedback, with a physical slot.",
        "wal_level_insufficient" => "Set wal_level to logical on the primary.",
        _ => "See the server's log for more.",
    };
}
