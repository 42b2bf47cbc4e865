using CdcService.Replication;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>A stored record. Its bytes are valid until the next is read.</summary>
/// <param name="Bytes">The record without a line break.</param>
/// <param name="Source">Its file or table.</param>
/// <param name="Number">Its line or row.</param>
/// <param name="Problem">What is wrong with how it is stored, worded to follow the record's name in a sentence.</param>
internal readonly record struct StoredRecord(ReadOnlyMemory<byte> Bytes, string Source, long Number, string? Problem = null)
{
    /// <summary>The number that the record claims to have. Null if it is not a record.</summary>
    public long? Seq => RecordTail.Of(Bytes.Span) is { Seq: > 0 } tail ? tail.Seq : null;

    public override string ToString() => $"{Source}:{Number}";
}

/// <summary>
/// Where an audit log is kept. Call one of the <c>Begin</c> methods first. What it takes lasts until the store is disposed, and
/// never holds up an <see cref="AuditAppender"/>.
/// </summary>
internal abstract class AuditStore : IAsyncDisposable
{
    public abstract AuditIndex Index { get; }

    public static AuditStore For(AuditSinkOptions options) => options.Directory is { } directory
        ? new AuditDirectory(directory, options.Key)
        : new AuditTable(options.Connection!, options.Table);

    /// <summary>Makes sure that no erasure or prune changes the log under the reader.</summary>
    /// <exception cref="CdcException">There is no log.</exception>
    public abstract Task BeginReadingAsync(CancellationToken cancellationToken);

    /// <summary>
    /// Begins reading for a caller that has locked the log's end. It waits for no erasure or prune, since one of those may be
    /// waiting for the caller.
    /// </summary>
    public abstract Task BeginReadingAsWriterAsync(CancellationToken cancellationToken);

    /// <summary>Waits until no other erasure or prune is under way, and keeps later ones waiting.</summary>
    /// <exception cref="CdcException">There is no log.</exception>
    public abstract Task BeginRemovingAsync(CancellationToken cancellationToken);

    /// <summary>Throws unless this user may change the log in a way that needs an SQL privilege, such as <c>DELETE</c>.</summary>
    public abstract Task RequireRightAsync(string privilege, CancellationToken cancellationToken);

    /// <summary>
    /// The records from a number on, in order, while a writer may be appending. A last one that is not whole is left out.
    /// </summary>
    public abstract IAsyncEnumerable<StoredRecord> ReadAsync(long from, CancellationToken cancellationToken);

    /// <summary>The erasure and prune records, the newest first. They are found without the index, and are not checked.</summary>
    public abstract IAsyncEnumerable<AuditNote> ReadRemovalsAsync(CancellationToken cancellationToken);

    /// <summary>Takes the values out of these records, whose numbers are in order. Returns how many still had them.</summary>
    public abstract Task<int> EraseAsync(long[] records, CancellationToken cancellationToken);

    /// <summary>Deletes the records up to a number, the oldest first.</summary>
    public abstract Task DeleteAsync(long last, CancellationToken cancellationToken);

    public abstract ValueTask DisposeAsync();

    /// <summary>The number of the first stored record. It is 1 if there is none, or if the first line is not a record.</summary>
    public async Task<long> ReadFirstSeqAsync(CancellationToken cancellationToken)
    {
        await foreach (var record in ReadAsync(1, cancellationToken))
            return record.Seq ?? 1;
        return 1;
    }

    /// <summary>Finds the prune that the log's records follow. Null if the log still has its first record, or no prune.</summary>
    public async Task<PruneDetails?> FindLatestPruneAsync(CancellationToken cancellationToken)
    {
        if (await ReadFirstSeqAsync(cancellationToken) == 1)
            return null;
        await foreach (var note in ReadRemovalsAsync(cancellationToken))
        {
            if (note.Prune is { } prune && prune.To.Seq < note.Record)
                return prune;
        }

        return null;
    }
}
