namespace CdcService.Sinks.Audit.Storage;

/// <summary>What an index is asked for. A record must meet every condition that is set.</summary>
internal sealed record Lookup
{
    /// <summary>The gap, erasure and prune records.</summary>
    public static Lookup Notes { get; } = new() { OnlyNotes = true };

    public bool OnlyNotes { get; private init; }

    /// <summary>A table's name, in any schema.</summary>
    public string? Table { get; init; }

    /// <summary>With <see cref="Table"/>: new or old keys, each as its values with commas between. Truncates match too.</summary>
    public string[]? Keys { get; init; }

    public uint? Xid { get; init; }

    public IReadOnlyDictionary<string, string> Context { get; init; } = new Dictionary<string, string>();

    public DateTime? Since { get; init; }

    public DateTime? Until { get; init; }
}

/// <summary>A record that an index has led to. It is read from the log, and is not yet checked.</summary>
/// <param name="Record">The record.</param>
/// <param name="PreviousHash">
/// The hash that the log has for the record before it. Null if that is the one that was found last, and empty if there is none.
/// </param>
internal readonly record struct FoundRecord(StoredRecord Record, string? PreviousHash);

/// <param name="First">The number of the log's first record.</param>
/// <param name="Erased">The numbers of the records without their values.</param>
internal sealed record LogOutline(long First, List<long> Erased);

/// <summary>Says where in a log the answers to a question may be. It holds nothing that the log does not.</summary>
internal abstract class AuditIndex
{
    /// <summary>Brings the index up to date. Returns null if the whole log must be read instead, as when it seems damaged.</summary>
    public abstract Task<LogOutline?> OpenAsync(CancellationToken cancellationToken);

    /// <summary>Returns, in order, every record that matches and some that do not.</summary>
    public abstract IAsyncEnumerable<FoundRecord> FindAsync(Lookup lookup, CancellationToken cancellationToken);

    /// <summary>Names the first place where the index would lead a question astray, in a log that is sound. Null if none.</summary>
    public abstract Task<string?> FindMismatchAsync(CancellationToken cancellationToken);

    /// <summary>Builds the index anew from a sound log, under <see cref="AuditStore.BeginRemovingAsync"/>.</summary>
    public abstract Task RebuildAsync(CancellationToken cancellationToken);
}
