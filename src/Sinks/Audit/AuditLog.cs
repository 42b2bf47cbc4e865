using CdcService.Replication;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Sinks.Audit;

/// <summary>Reads an audit log, while its sink may be writing.</summary>
internal sealed class AuditLog(AuditSinkOptions options) : ISinkReader
{
    public AuditSinkOptions Options => options;

    public bool BigNumbersAsStrings => options.Format.BigNumbersAsStrings;

    public bool OwnsDestination => true;

    /// <summary>Checks a directory that no configuration names, which may be a log or an archive.</summary>
    /// <returns>The verdict, and whether the directory is an archive.</returns>
    public static async Task<(AuditVerdict Verdict, bool IsArchive)> VerifyDirectoryAsync(
        string directory, string? key, VerifyRequest request, CancellationToken cancellationToken)
    {
        if (!new AuditArchive(directory).Exists)
            return (await new AuditLog(new() { Directory = directory, Key = key }).VerifyAsync(request, cancellationToken), false);
        request = request with { Archives = [.. request.Archives, directory] };
        return (await AuditVerifier.VerifyAsync(log: null, key, request, cancellationToken), true);
    }

    public async Task<AuditVerdict> VerifyAsync(VerifyRequest request, CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        await store.BeginReadingAsync(cancellationToken);
        return await AuditVerifier.VerifyAsync(store, options.Key, request, cancellationToken);
    }

    /// <summary>Checks the log, and builds its index anew if it is sound.</summary>
    public async Task<AuditVerdict> RebuildIndexAsync(CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        await store.BeginRemovingAsync(cancellationToken);
        var verdict = await AuditVerifier.VerifyAsync(store, options.Key, new VerifyRequest(), cancellationToken);
        if (verdict.Problem is null)
            await store.Index.RebuildAsync(cancellationToken);
        return verdict;
    }

    /// <summary>The chain is not checked here, so that the rows which damage has touched can be found.</summary>
    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        await store.BeginReadingAsync(cancellationToken);
        await foreach (var record in store.ReadAsync(1, cancellationToken))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (RecordTail.Of(record.Bytes.Span)?.IsErased != true)
                contents.AddStoredEvent(record.Bytes, () => record.ToString());
        }
    }
}
