namespace CdcService.Replication;

/// <summary>Shows that a server can go on exactly where the checkpoints left off, or says why not.</summary>
internal static class Continuity
{
    /// <param name="saved">Whose log was read so far.</param>
    /// <param name="furthest">How far in it any sink has been given changes.</param>
    /// <param name="server">The server that is there now.</param>
    /// <param name="facts">More of it.</param>
    /// <param name="slot">Its slot, if there is one.</param>
    public static void CheckHistory(SourceIdentity saved, Lsn furthest, ServerIdentity server, ServerFacts facts, SlotInfo? slot)
    {
        if (server.SystemId != saved.SystemId)
            throw Gap($"This is another PostgreSQL cluster (system id {server.SystemId}) than the one the state belongs to ({saved.SystemId}).");
        if (facts.Database != saved.Database)
            throw Gap($"The state belongs to the database \"{saved.Database}\", not to \"{facts.Database}\".");
        if (facts.IsStandby && (server.Timeline < saved.Timeline || (server.Timeline == saved.Timeline && server.WalEnd < furthest)))
            throw new SourceUnavailableException($"the standby has not yet replayed up to {furthest}");

        if (server.Timeline == saved.Timeline)
        {
            if (server.WalEnd < furthest)
                throw Gap($"The server's log ends at {server.WalEnd}, and changes up to {furthest} were delivered. It seems to be restored from a backup.");
        }
        else if (!server.Forks.TryGetValue(saved.Timeline, out var fork))
        {
            throw Gap($"The server's timeline {server.Timeline} does not descend from timeline {saved.Timeline}, whose changes were delivered.");
        }
        else if (fork < furthest && !(saved.IsStandby && slot?.Confirmed > fork))
        {
            // The exception: a standby's stream runs on through its promotion, and its slot then shows that it was this server's.
            throw Gap($"The server left timeline {saved.Timeline} at {fork}, and changes up to {furthest} were delivered. "
                + "It was restored from a backup, or promoted while it was behind, so the sinks may hold changes that it does not.");
        }
    }

    /// <param name="name">The slot's name.</param>
    /// <param name="slot">The slot, if it exists.</param>
    /// <param name="needed">Where the slowest sink goes on. Null when nothing was delivered.</param>
    public static SlotInfo CheckSlot(string name, SlotInfo? slot, Lsn? needed)
    {
        if (slot is null)
            throw Gap($"The slot \"{name}\" does not exist, so the changes since {needed} are gone.");
        if (slot.IsLost)
            throw Gap($"The server invalidated the slot \"{name}\" and removed its WAL. Check max_slot_wal_keep_size.");
        if (slot.Confirmed > needed)
            throw Gap($"The slot \"{name}\" is at {slot.Confirmed}, past the checkpoint {needed}. It was created again, or advanced by another client.");
        return slot;
    }

    public static PublicationSet CheckPublications(string name, uint[] saved, PublicationSet? found) =>
        found is not null && found.Oids.SequenceEqual(saved)
            ? found
            : throw Gap($"The publication \"{name}\", or its companion, was dropped or replaced, so changes may not have been published.");

    private static CdcException Gap(string cause) => new(CdcErrorKind.Gap, $"{cause} {ErrorPolicy.StartOver}");
}
