using CdcService.Replication;

namespace CdcService.Sinks.Audit;

/// <summary>A stored record. Its bytes are valid until the next is read.</summary>
/// <param name="Bytes">The record without a line break.</param>
/// <param name="Source">Its file or table.</param>
/// <param name="Number">Its line or row.</param>
/// <param name="Problem">What is wrong with how it is stored, worded to follow the record's name in a sentence.</param>
internal readonly record struct StoredRecord(ReadOnlyMemory<byte> Bytes, string Source, long Number, string? Problem = null)
{
    public override string ToString() => $"{Source}:{Number}";
}

/// <summary>Where an audit log is kept.</summary>
internal abstract class AuditStore : IAsyncDisposable
{
    public static AuditStore For(AuditSinkOptions options) => options switch
    {
        { Key: "" } => throw new CdcException(
            CdcErrorKind.Configuration, "An audit sink's key is empty. Set a long random secret, or leave the key out."),
        { Directory: { } directory, Connection: null } => new AuditDirectory(directory, options.SegmentBytes),
        { Directory: null, Connection: { } connection } => new AuditTable(connection, options.Table),
        _ => throw new CdcException(CdcErrorKind.Configuration, "An audit sink needs a directory or a connection, and not both."),
    };

    /// <summary>All records, in order, while a writer may be appending. A last one that is not whole is left out.</summary>
    public abstract IAsyncEnumerable<StoredRecord> ReadAsync(CancellationToken cancellationToken);

    /// <summary>Opens the log for writing, checks its latest records, and moves the chain to its end.</summary>
    /// <exception cref="SinkException">The log is damaged.</exception>
    public abstract Task OpenAsync(AuditChain chain, CancellationToken cancellationToken);

    /// <summary>
    /// Appends whole lines, the first of which is the record <paramref name="first"/>. The acknowledgement covers earlier appends too.
    /// </summary>
    public abstract Task<Acknowledgement> AppendAsync(ReadOnlyMemory<byte> lines, long first, CancellationToken cancellationToken);

    public abstract ValueTask DisposeAsync();

    protected static void Follow(AuditChain chain, StoredRecord record, bool isTrusted)
    {
        var problem = record.Problem ?? chain.Follow(record.Bytes.Span, isTrusted);
        if (problem is not null)
        {
            throw new SinkException(
                $"The audit log is damaged, and is not written to: {record} {problem}. "
                + "Restore it, or move it away as evidence and run cdc resync to start a new one.");
        }
    }
}
