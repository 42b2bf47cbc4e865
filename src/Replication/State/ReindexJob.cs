namespace CdcService.Replication.State;

/// <summary>How far a reindex has come. The names are part of the stored format.</summary>
internal enum ReindexStage
{
    /// <summary>The sink writes both indexes, and the copy is yet to be planned.</summary>
    Begun,

    /// <summary>The rows are sent again.</summary>
    Copying,

    /// <summary>The new index is compared with the source. A passed comparison is not saved, so the swap belongs to this stage.</summary>
    Verifying,

    /// <summary>The new index is live, and the old one is yet to be removed.</summary>
    Swapped,

    /// <summary>Nothing is left to do. The job is kept so that a waiting command can tell this from a cancellation.</summary>
    Done,
}

/// <summary>One sink's latest reindex.</summary>
/// <param name="Id">Names the new index.</param>
/// <param name="Cause">The reason, in whole sentences.</param>
/// <param name="Stage">How far it has come.</param>
/// <param name="Problem">Why it keeps failing, in whole sentences. It is still tried again from time to time.</param>
internal sealed record ReindexJob(long Id, string Cause, ReindexStage Stage, string? Problem = null)
{
    /// <summary>Says in sentences what the job is doing and why. Null once it is done.</summary>
    public string? Describe() => Stage switch
    {
        ReindexStage.Done => null,
        _ when Problem is not null => $"The reindex is stuck. {Problem}",
        ReindexStage.Verifying => $"The new index is being verified. {Cause}",
        ReindexStage.Swapped => $"The new index is live, and the old one is being removed. {Cause}",
        _ => $"A new index is being filled. {Cause}",
    };
}
