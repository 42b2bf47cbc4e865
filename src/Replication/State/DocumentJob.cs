namespace CdcService.Replication.State;

/// <summary>Documents that must be sent to a sink, in the order of their keys. The default is all of them.</summary>
/// <param name="Node">The index of the node that <paramref name="Links"/> belong to.</param>
/// <param name="Links">Only the documents that these lead to. For the root, they are keys, which may have no document.</param>
/// <param name="Where">Only those whose roots meet this SQL condition.</param>
/// <param name="Clears">Whether a truncate event must still go first.</param>
/// <param name="IsFirst">Whether the sink has none of them, so that it need not be told which do not exist.</param>
internal sealed record DocumentJob(int Node = 0, string[]? Links = null, string? Where = null, bool Clears = false, bool IsFirst = false)
{
    public long Id { get; init; }

    /// <summary>The commit that called for it, if one did. A run that ends before that commit need not wait for it.</summary>
    public Lsn? Cause { get; init; }

    /// <summary>Whether some of its keys may have been read. A later change then needs a job of its own.</summary>
    public bool HasBegun { get; init; }

    /// <summary>The last key that the sink has acknowledged.</summary>
    public string? After { get; init; }

    /// <summary>How many keys the sink has acknowledged.</summary>
    public long Sent { get; init; }

    /// <summary>The server's estimate of all its keys. Zero until that is known.</summary>
    public long Size { get; init; }

    public bool IsByKey() => Node == 0 && Links is not null;

    public bool Covers(DocumentJob other)
    {
        if (HasBegun || other.Clears || (IsFirst && !other.IsFirst) || Cause > other.Cause.GetValueOrDefault())
            return false;
        if (Links is null && Where is null)
            return !other.IsByKey();
        return (Node, Where) == (other.Node, other.Where) && Links is not null && other.Links?.Except(Links).Any() == false;
    }
}

/// <summary>What a sink has of one document.</summary>
/// <param name="Signature">That of the plan which its documents come from. Empty if they may be from any.</param>
/// <param name="Jobs">What it still lacks.</param>
internal sealed record SavedDocument(string Signature, DocumentJob[] Jobs)
{
    /// <summary>The sink's documents are from before a reset, and must be cleared.</summary>
    public static SavedDocument Stale => new("stale", []);

    /// <summary>
    /// The jobs to work on now. One that waits takes in the later changes of the same rows, so a row that changes all the time
    /// costs one pass after another, and not many at once.
    /// </summary>
    public IEnumerable<DocumentJob> Due()
    {
        const int MostAtOnce = 4;
        var begun = Array.FindAll(Jobs, job => job.HasBegun && !job.IsByKey());
        var next = Jobs
            .Where(job => !job.HasBegun && !job.IsByKey() && !Array.Exists(begun, other => IsRepeat(job, other)))
            .Take(MostAtOnce - begun.Length)
            .ToList();
        return Jobs.Where(job => job.HasBegun || job.IsByKey() || next.Contains(job));

        static bool IsRepeat(DocumentJob job, DocumentJob begun) => job.Node == begun.Node && (begun with { HasBegun = false }).Covers(job);
    }
}
