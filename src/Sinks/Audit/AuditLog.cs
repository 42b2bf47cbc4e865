using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Audit;

/// <param name="Records">How many records are sound.</param>
/// <param name="Head">The last sound record's hash.</param>
/// <param name="Problem">The first fault, as a sentence. Null when there is none.</param>
/// <param name="End">Where a log without a fault ends. Null if it is empty.</param>
internal sealed record AuditVerdict(long Records, string Head, string? Problem, Bookmark? End = null);

/// <summary>Reads an audit log, while its sink may be writing.</summary>
internal sealed class AuditLog(AuditSinkOptions options) : ISinkReader
{
    public bool BigNumbersAsStrings => options.Format.BigNumbersAsStrings;

    public bool OwnsDestination => true;

    /// <param name="head">A hash that was kept elsewhere, which some record must have.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    /// <param name="sound">Is called with each record that passes the check.</param>
    public async Task<AuditVerdict> VerifyAsync(string? head, Action<StoredRecord>? sound, CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        using var chain = new AuditChain(options.Key);
        var wanted = head is null ? null : Encoding.ASCII.GetBytes(head.Trim().ToLowerInvariant());
        var hasHead = wanted is null || chain.HasHead(wanted);
        await foreach (var record in store.ReadAsync(cancellationToken))
        {
            cancellationToken.ThrowIfCancellationRequested();
            var problem = record.Problem ?? chain.Follow(record.Bytes.Span);
            if (problem is not null)
                return new AuditVerdict(chain.Count, chain.Head, $"{record} {problem}.");
            hasHead = hasHead || chain.HasHead(wanted);
            sound?.Invoke(record);
        }

        var headProblem = hasHead
            ? null
            : $"No record has the given head: the log was cut off after record {chain.Count}, or written anew.";
        return new AuditVerdict(chain.Count, chain.Head, headProblem, chain.ReadBookmark());
    }

    /// <summary>The chain is not checked here, so that the rows which damage has touched can be found.</summary>
    public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        await foreach (var record in store.ReadAsync(cancellationToken))
        {
            cancellationToken.ThrowIfCancellationRequested();
            contents.AddStoredEvent(record.Bytes, () => record.ToString());
        }
    }
}
