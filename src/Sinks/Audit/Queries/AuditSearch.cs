using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;

namespace CdcService.Sinks.Audit.Queries;

/// <param name="Notices">What the log lacks, in sentences: its gaps, and what was pruned.</param>
/// <param name="HasErasures">Whether any row was erased.</param>
/// <param name="Problem">The damage at which the answer ends, as a sentence. Null if none was met.</param>
internal sealed record SearchResult(List<string> Notices, bool HasErasures, string? Problem);

/// <summary>
/// Answers a question. The index only says where to read: each record comes from the log, is checked against its hash and that of
/// the record before it, and is compared with the question. If anything about the index is in doubt, the whole log is read.
/// </summary>
internal static class AuditSearch
{
    /// <param name="options">Says where the log is.</param>
    /// <param name="query">The question.</param>
    /// <param name="onRecord">Gets each record that matches, in order, and returns whether it wants more.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    public static async Task<SearchResult> RunAsync(
        AuditSinkOptions options, AuditQuery query, Func<ReadOnlyMemory<byte>, bool> onRecord, CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(options);
        await store.BeginReadingAsync(cancellationToken);
        var outline = query is { Scans: false, Archives: [] } ? await store.Index.OpenAsync(cancellationToken) : null;
        var notes = outline is null ? null : await ReadNotesAsync(store, options.Key, outline, cancellationToken);
        if (notes is null)
            return await ScanAsync(store, options.Key, query, onRecord, cancellationToken);

        var start = StartOf(notes);
        var explained = notes.SelectMany(note => note.Erasure?.Records ?? []).ToHashSet();
        var result = new SearchResult(NoticesOf(notes, start.Seq + 1), explained.Count > 0, Problem: null);
        using var chain = new AuditChain(options.Key);
        await foreach (var (record, previousHash) in store.Index.FindAsync(query.ToLookup(), cancellationToken))
        {
            cancellationToken.ThrowIfCancellationRequested();
            if (previousHash is not null)
                chain.Resume(previousHash.Length == RecordTail.HashLength ? new ChainLink((record.Seq ?? 1) - 1, previousHash) : start);
            if (chain.Follow(record.Bytes.Span) is { } problem)
                return result with { Problem = $"{record} {problem}." };
            if (chain.Tail.IsErased && !explained.Contains(chain.Count))
                return result with { Problem = $"{record} has lost its values, and no erasure record names it." };
            if (query.Matches(record.Bytes.Span) && !onRecord(record.Bytes))
                break;
        }

        return result;
    }

    /// <summary>Answers from a check of every record, and returns that check's verdict too.</summary>
    public static async Task<(SearchResult Result, AuditVerdict Verdict)> RunAndVerifyAsync(
        AuditSinkOptions options, AuditQuery query, VerifyRequest request, Func<ReadOnlyMemory<byte>, bool> onRecord,
        CancellationToken cancellationToken)
    {
        var verdict = await new AuditLog(options).VerifyAsync(Matching(request, query, onRecord), cancellationToken);
        return (ResultOf(verdict), verdict);
    }

    private static async Task<SearchResult> ScanAsync(
        AuditStore store, string? key, AuditQuery query, Func<ReadOnlyMemory<byte>, bool> onRecord, CancellationToken cancellationToken) =>
        ResultOf(await AuditVerifier.VerifyAsync(store, key, Matching(new VerifyRequest(), query, onRecord), cancellationToken));

    private static VerifyRequest Matching(VerifyRequest request, AuditQuery query, Func<ReadOnlyMemory<byte>, bool> onRecord)
    {
        var wantsMore = true;
        return request with
        {
            Archives = query.Archives,
            OnRecord = record => wantsMore = wantsMore && (!query.Matches(record.Bytes.Span) || onRecord(record.Bytes)),
        };
    }

    private static SearchResult ResultOf(AuditVerdict verdict) => new(
        [.. NoticesOf(verdict.Notes, verdict.Range.First), .. verdict.Warnings],
        verdict.Notes.Any(note => note.Kind == NoteKind.Erasure),
        verdict.Problem);

    /// <summary>Returns the checked notes, or null if they do not explain where the log starts and which records are blank.</summary>
    private static async Task<List<AuditNote>?> ReadNotesAsync(
        AuditStore store, string? key, LogOutline outline, CancellationToken cancellationToken)
    {
        using var check = new ChainCheck(key);
        var notes = new List<AuditNote>();
        await foreach (var (record, _) in store.Index.FindAsync(Lookup.Notes, cancellationToken))
        {
            if (AuditNote.In(record.Bytes.Span) is not { Kind: not NoteKind.Checkpoint } note)
                continue;
            if (note.Kind != NoteKind.Gap && !check.IsSound(note))
                return null;
            notes.Add(note);
        }

        var explained = notes.SelectMany(note => note.Erasure?.Records ?? []).ToHashSet();
        return outline.First == StartOf(notes).Seq + 1 && outline.Erased.TrueForAll(explained.Contains) ? notes : null;
    }

    private static ChainLink StartOf(List<AuditNote> notes) => notes.FindLast(note => note.Prune is not null)?.Prune!.To ?? ChainLink.Start;

    private static List<string> NoticesOf(IReadOnlyList<AuditNote> notes, long first)
    {
        var notices = notes.Where(note => note.Kind == NoteKind.Gap).Select(note => note.Description).ToList();
        if (first > 1)
        {
            var before = notes.LastOrDefault(note => note.Prune?.To.Seq == first - 1)?.Prune!.Before;
            var when = before is null ? "" : $", from before {before:u},";
            notices.Add($"The first {first - 1:N0} record(s){when} were pruned, and are not in this answer. --archive adds an archive.");
        }

        return notices;
    }
}
