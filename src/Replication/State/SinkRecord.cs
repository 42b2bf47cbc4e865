namespace CdcService.Replication.State;

/// <summary>What the state knows of a sink's destination.</summary>
internal enum DestinationKnowledge
{
    /// <summary>The sink is new, so its destination should be empty.</summary>
    New,

    /// <summary>The sink has run without a bookmark that the state knows, so whatever it holds of this history is taken to be whole.</summary>
    Untracked,

    /// <summary>The state was lost and the slot was not, so the sink may have run.</summary>
    Forgotten,

    /// <summary>The destination has stored <see cref="SinkRecord.Held"/>, or a later bookmark.</summary>
    Stored,
}

/// <summary>What one sink has acknowledged. Unlike a checkpoint, it moves only with changes.</summary>
/// <param name="Held">The last change that it acknowledged, or else where it started.</param>
/// <param name="Destination">Whether its destination must show that.</param>
/// <param name="CheckedOn">The start time of the server when the destination was last checked. A server cannot lose changes without starting again.</param>
/// <param name="AcceptedGap">The cause of a gap that the operator has accepted, until the destination has recorded it.</param>
internal sealed record SinkRecord(Bookmark Held, DestinationKnowledge Destination, long CheckedOn = 0, string? AcceptedGap = null)
{
    /// <summary>What is wrong with the bookmark that the destination has, continuing a sentence about it. Null if nothing is, though it may be ahead.</summary>
    public string? FaultOf(Bookmark? found)
    {
        var isStored = Destination == DestinationKnowledge.Stored;
        if (found is null)
            return isStored ? $"is empty, and had acknowledged changes up to {Held.Last}" : null;
        if (found == Bookmark.Unknown)
            return Destination == DestinationKnowledge.Untracked ? null : "was altered or replaced, or holds rows that this pipeline did not write";
        if (!found.History.IsSameSlot(Held.History))
        {
            var other = found.History.IsSamePipeline(Held.History) ? "an earlier slot" : "another server or pipeline";
            return $"holds changes up to {found.Last} from {other}, and lacks those between them and {Held.Last}";
        }

        return found.Last < Held.Last && (isStored || Destination == DestinationKnowledge.New) ? $"ends at {found.Last}, and lacks the changes from there up to {Held.Last}" : null;
    }
}
