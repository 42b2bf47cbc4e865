using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Audit.Removal;

/// <summary>
/// What erasing and pruning share. Each first appends a record of what it is about to remove, and then removes it. So the log is
/// sound at every moment, and whoever comes next after a crash can complete the work from that record.
/// </summary>
internal sealed class AuditRemoval : IAsyncDisposable
{
    private readonly AuditSinkOptions _options;
    private readonly ILogger _logger;

    private AuditRemoval(AuditSinkOptions options, ILogger logger)
    {
        _options = options;
        _logger = logger;
        Store = AuditStore.For(options);
    }

    public AuditStore Store { get; }

    /// <summary>The log's erasure and prune records, in order. <see cref="CompleteLatestAsync"/> reads them.</summary>
    public List<AuditNote> Notes { get; } = [];

    /// <summary>Where the chain stands before the log's first record.</summary>
    public ChainLink Start => Notes.LastOrDefault(note => note.Prune is not null)?.Prune!.To ?? ChainLink.Start;

    /// <summary>Waits until no other erasure or prune is under way.</summary>
    public static async Task<AuditRemoval> BeginAsync(AuditSinkOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        var removal = new AuditRemoval(options, logger);
        try
        {
            await removal.Store.BeginRemovingAsync(cancellationToken);
            return removal;
        }
        catch
        {
            await removal.DisposeAsync();
            throw;
        }
    }

    /// <summary>Completes an erasure or a prune that a crash has cut short, if there is one.</summary>
    public static async Task FinishAsync(AuditSinkOptions options, ILogger logger, CancellationToken cancellationToken)
    {
        await using var removal = await BeginAsync(options, logger, cancellationToken);
        await removal.CompleteLatestAsync(cancellationToken);
    }

    /// <summary>Only the latest can be incomplete, since each begins with this. Returns its record if it was.</summary>
    public async Task<AuditNote?> CompleteLatestAsync(CancellationToken cancellationToken)
    {
        Notes.AddRange(await ReadNotesAsync(cancellationToken));
        if (Notes is not [.., var latest])
            return null;
        using var chain = new AuditChain(_options.Key);
        foreach (var note in new[] { latest, Notes.FindLast(note => note.Prune is not null) ?? latest })
        {
            chain.Resume(note.Previous!);
            if (chain.Follow(note.Line) is { } problem)
                throw Damaged($"Its latest {AuditNote.NameOf(note.Kind)} {problem}.");
        }

        return await CarryOutAsync(latest, isCopied: false, cancellationToken) ? latest : null;
    }

    /// <summary>Appends the record of a removal, and carries it out. The records of a prune must have been copied to its archive.</summary>
    public async Task<AuditNote> RemoveAsync(
        NoteKind kind, string text, Action<Utf8JsonWriter> details, CancellationToken cancellationToken)
    {
        await using var writer = await AuditWriter.OpenAsync(_options, isService: false, _logger, cancellationToken);
        var note = await writer.AddRemovalAsync(kind, text, details, cancellationToken);
        Notes.Add(note);
        await CarryOutAsync(note, isCopied: true, cancellationToken);
        return note;
    }

    public ValueTask DisposeAsync() => Store.DisposeAsync();

    public static CdcException Damaged(string problem) =>
        new(CdcErrorKind.Failure, $"The log is damaged, and nothing is removed from it, since that could hide the damage. {problem}");

    private async Task<List<AuditNote>> ReadNotesAsync(CancellationToken cancellationToken)
    {
        if (await Store.Index.OpenAsync(cancellationToken) is null)
            return await Store.ReadRemovalsAsync(cancellationToken).Reverse().ToListAsync(cancellationToken);
        return await Store.Index.FindAsync(Lookup.Notes, cancellationToken)
            .Select(found => AuditNote.In(found.Record.Bytes.Span))
            .OfType<AuditNote>()
            .Where(note => note.Kind is NoteKind.Erasure or NoteKind.Prune)
            .ToListAsync(cancellationToken);
    }

    /// <summary>Returns false if it was all done before.</summary>
    private Task<bool> CarryOutAsync(AuditNote note, bool isCopied, CancellationToken cancellationToken) => note.Erasure is { } erasure
        ? EraseAsync(note, erasure, cancellationToken)
        : PruneAsync(note, note.Prune!, isCopied, cancellationToken);

    private async Task<bool> EraseAsync(AuditNote note, ErasureDetails erasure, CancellationToken cancellationToken)
    {
        var erased = 0;
        foreach (var archive in erasure.Archives.Select(path => new AuditArchive(path)).Where(archive => archive.Exists))
        {
            // The archive gets the explanation first, so that it too is sound at every moment.
            if (!archive.ReadNotes().Exists(copy => copy.Record == note.Record))
                archive.AddNotes([note]);
            await using var records = archive.OpenRecords(_options.Key);
            erased += await records.EraseAsync(erasure.Records, cancellationToken);
        }

        return erased + await Store.EraseAsync(erasure.Records, cancellationToken) > 0;
    }

    private async Task<bool> PruneAsync(AuditNote note, PruneDetails prune, bool isCopied, CancellationToken cancellationToken)
    {
        var hasRecords = await Store.ReadFirstSeqAsync(cancellationToken) <= prune.To.Seq;
        if (hasRecords && prune.Archive is { } path)
        {
            var archive = new AuditArchive(path);
            if (!archive.ReadNotes().Exists(copy => copy.Record == note.Record))
            {
                if (!isCopied)
                    await archive.CopyAsync(Store, prune, _options.SegmentBytes, cancellationToken);
                archive.Commit(Notes.Where(other => other.Erasure?.Records.Any(IsPruned) == true).Append(note));
            }
        }

        await Store.DeleteAsync(prune.To.Seq, cancellationToken);
        return hasRecords;

        bool IsPruned(long seq) => seq > prune.From.Seq && seq <= prune.To.Seq;
    }
}
