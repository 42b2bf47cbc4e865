namespace CdcService.Replication.State;

/// <summary>What the state knows of a sink's destination.</summary>
internal enum DestinationKnowledge
{
    /// <summary>The sink is new, so its destination should be empty.</summary>
    New,

    /// <summary>
    /// The sink has run, but the state knows no bookmark of it. So whatever it holds of this history is assumed to be complete.
    /// </summary>
    Untracked,

    /// <summary>The state was lost and the slot was not, so the sink may have run.</summary>
    Forgotten,

    /// <summary>The destination has stored <see cref="SinkRecord.Held"/>, or a later bookmark.</summary>
    Stored,
}

/// <summary>What one sink has acknowledged. Unlike a checkpoint, it moves only with changes, and not with keepalives.</summary>
/// <param name="Held">The last change that the sink acknowledged, or else where it started.</param>
/// <param name="Destination">Says whether the destination's own bookmark must show that change.</param>
/// <param name="CheckedOn">
/// The start time that the server had when the destination was last checked. A server cannot lose changes without
/// starting again, so the check holds while that time is the same.
/// </param>
/// <param name="AcceptedGap">The cause of a gap that the operator has accepted, kept until the destination has recorded it.</param>
internal sealed record SinkRecord(Bookmark Held, DestinationKnowledge Destination, long CheckedOn = 0, string? AcceptedGap = null)
{
    /// <summary>
    /// Says what is wrong with the bookmark that was found in the destination, as the rest of a sentence whose subject
    /// is the destination. Returns null if nothing is wrong, though the bookmark may be ahead of this record.
    /// </summary>
    public string? FaultOf(Bookmark? found)
    {
        var isStored = Destination == DestinationKnowledge.Stored;
        if (found is null)
            return isStored ? $"is empty, and had acknowledged changes up to {Held.Last}" : null;
        if (found == Bookmark.Unknown)
        {
            return Destination == DestinationKnowledge.Untracked
                ? null
                : "was altered or replaced, or holds rows that this pipeline did not write";
        }

        if (!found.History.IsSameSlot(Held.History))
        {
            var other = found.History.IsSamePipeline(Held.History) ? "an earlier slot" : "another server or pipeline";
            return $"holds changes up to {found.Last} from {other}, and lacks those between them and {Held.Last}";
        }

        var lacksChanges = found.Last < Held.Last && (isStored || Destination == DestinationKnowledge.New);
        return lacksChanges ? $"ends at {found.Last}, and lacks the changes from there up to {Held.Last}" : null;
    }
}
