using CdcService.Replication;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Audit.Removal;

/// <param name="Before">Records that are older than this go.</param>
/// <param name="By">Who asks for it.</param>
/// <param name="Archive">Where they go. Null deletes them.</param>
internal sealed record PruneRequest(DateTime Before, string By, string? Archive);

/// <summary>Removes the start of a log: every record up to the first that is not old enough.</summary>
internal static class Pruner
{
    /// <summary>Returns the record of the prune, or of an earlier one that this has completed. Null if no change is old enough.</summary>
    public static async Task<AuditNote?> PruneAsync(
        AuditSinkOptions options, PruneRequest request, ILogger logger, CancellationToken cancellationToken)
    {
        if (request.Archive is not null && options.IsInLog(request.Archive))
            throw new CdcException(CdcErrorKind.Configuration, "The archive must be outside the log's own directory.");
        await using var removal = await AuditRemoval.BeginAsync(options, logger, cancellationToken);
        var completed = await removal.CompleteLatestAsync(cancellationToken);

        var from = removal.Start;
        if (await FindEndAsync(removal, options.Key, request.Before, cancellationToken) is not { } to)
            return completed?.Prune is null ? null : completed;
        await removal.Store.RequireRightAsync("DELETE", cancellationToken);
        var archive = request.Archive is null ? null : new AuditArchive(request.Archive);
        var prune = new PruneDetails(from, to, request.Before, request.By, archive?.Directory);
        if (archive is not null)
        {
            archive.Prepare(from);
            await archive.CopyAsync(removal.Store, prune, options.SegmentBytes, cancellationToken);
        }

        var fate = archive is null ? "deleted" : $"moved to {archive.Directory}";
        var text = $"The records {from.Seq + 1} to {to.Seq}, from before {request.Before:u}, were {fate} by {request.By}.";
        return await removal.RemoveAsync(NoteKind.Prune, text, prune.Write, cancellationToken);
    }

    /// <summary>Checks the records that are old enough, and returns where they end. Null if they are only notes.</summary>
    private static async Task<ChainLink?> FindEndAsync(
        AuditRemoval removal, string? key, DateTime before, CancellationToken cancellationToken)
    {
        // Each prune leaves a note, so pruning for notes alone would never end.
        var hasChange = false;
        using var check = new ChainCheck(key, tracksPlainHash: true)
        {
            OnRecord = record => hasChange = hasChange || AuditNote.In(record.Bytes.Span)?.Previous is null,
        };
        var problem = await check.ReadAsync(removal.Store, removal.Start, cancellationToken, stopsAt: IsKept);
        problem ??= check.FindUnexplainedErasure(removal.Notes.Where(check.IsSound));
        if (problem is not null)
            throw AuditRemoval.Damaged(problem);
        return hasChange ? check.Link : null;

        bool IsKept(StoredRecord record) =>
            RecordTail.Of(record.Bytes.Span) is { Seq: > 0 } tail && new RecordFields(record.Bytes.Span, tail).Time >= before;
    }
}
