using CdcService.Replication;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>
/// Appends to an audit log. The service and the commands that erase and prune take turns: each locks the log's end, reads it again
/// if another has changed it, appends, commits and unlocks.
/// </summary>
internal abstract class AuditAppender : IAsyncDisposable
{
    /// <summary>How many more bytes fill the present segment.</summary>
    public abstract long Room { get; }

    /// <param name="options">Says where the log is.</param>
    /// <param name="isService">Whether it appends the changes. Then it creates the log if there is none.</param>
    public static AuditAppender For(AuditSinkOptions options, bool isService) => options.Directory is { } directory
        ? new SegmentAppender(new SegmentFiles(directory), options.SegmentBytes, options.Key, isService)
        : new TableAppender(options.Connection!, options.Table, options.SegmentBytes, isService);

    public abstract Task OpenAsync(CancellationToken cancellationToken);

    /// <summary>Locks the log's end. If it returns true, <see cref="ReadTailAsync"/> must be read to its end before an append.</summary>
    /// <param name="count">The number of the last record that the caller knows.</param>
    /// <param name="cancellationToken">Cancels the wait.</param>
    public abstract Task<bool> LockAsync(long count, CancellationToken cancellationToken);

    /// <summary>The log's latest records. Those that are trusted only show where the chain stood, and need no check.</summary>
    /// <param name="fromCheckpoint">Whether to start at the latest checkpoint or before it.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    public abstract IAsyncEnumerable<(StoredRecord Record, bool IsTrusted)> ReadTailAsync(
        bool fromCheckpoint, CancellationToken cancellationToken);

    /// <summary>Runs work that may take long, without being taken for a holder of the lock that has frozen.</summary>
    public virtual Task KeepLockDuringAsync(Func<Task> longWork, CancellationToken cancellationToken) => longWork();

    /// <summary>Appends whole lines to one segment, the first of which is the record <paramref name="first"/>.</summary>
    public abstract Task AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken);

    /// <summary>Unlocks the log. The acknowledgement covers every append so far.</summary>
    public abstract Task<Acknowledgement> CommitAsync(CancellationToken cancellationToken);

    /// <summary>Gives the lock up after a failure. Nothing can be appended afterwards.</summary>
    public abstract ValueTask AbortAsync();

    public abstract ValueTask DisposeAsync();
}
