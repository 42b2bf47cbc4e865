using CdcService.Replication;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Signing;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Sinks.Audit.Checking;

/// <summary>What a log is checked with, beside its own chain.</summary>
internal sealed record VerifyRequest
{
    /// <summary>A hash that was kept elsewhere, which some record must have.</summary>
    public string? Head { get; init; }

    /// <summary>Null leaves the signatures unchecked.</summary>
    public IReadOnlyList<SigningKey>? PublicKeys { get; init; }

    /// <summary>The path of a file with signed records that were kept elsewhere.</summary>
    public string? Checkpoints { get; init; }

    /// <summary>The directories of archives, which are read before the log.</summary>
    public IReadOnlyList<string> Archives { get; init; } = [];

    /// <summary>Whether the log must vouch for each archive. That fails if an archive in between is missing.</summary>
    public bool LinksArchives { get; init; } = true;

    public bool ChecksIndex { get; init; }

    /// <summary>Gets each record that passes the check, in order.</summary>
    public Action<StoredRecord>? OnRecord { get; init; }
}

/// <param name="Records">How many records are sound.</param>
/// <param name="Head">The last sound record's hash.</param>
/// <param name="Problem">The first fault, as a sentence. Null when there is none.</param>
/// <param name="End">Where a log without a fault ends. Null if it is empty.</param>
internal sealed record AuditVerdict(long Records, string Head, string? Problem, Bookmark? End = null)
{
    /// <summary>The numbers of the first and the last record that were read.</summary>
    public (long First, long Last) Range { get; init; }

    /// <summary>The last record that a valid signature covers. Null if signatures were not checked.</summary>
    public long? SignedUpTo { get; init; }

    /// <summary>The gap, erasure and prune records.</summary>
    public IReadOnlyList<AuditNote> Notes { get; init; } = [];

    /// <summary>What is no fault of the chain, but should be seen to, in sentences.</summary>
    public IReadOnlyList<string> Warnings { get; init; } = [];
}
