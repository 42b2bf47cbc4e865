using System.Runtime.InteropServices;
using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Queries;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Audit.Removal;

/// <param name="Table">A pattern that matches one table of the log.</param>
/// <param name="Key">The row's key, as <see cref="KeyText"/> takes it.</param>
/// <param name="By">Who asks for it.</param>
/// <param name="Reason">Why.</param>
internal sealed record EraseRequest(string Table, string Key, string By, string Reason)
{
    /// <summary>Archives beside those that the options and the log's prune records name.</summary>
    public IReadOnlyList<string> Archives { get; init; } = [];

    public IEnumerable<DeadLetterDirectory> DeadLetters { get; init; } = [];
}

/// <param name="Record">The number of the erasure record. Null if nothing was erased.</param>
/// <param name="Records">How many records were erased.</param>
/// <param name="Letters">How many dead letters were.</param>
/// <param name="Problem">What remains of the row, in sentences. Null if nothing does.</param>
/// <param name="Warnings">What cdc could not reach, or what may bring the row back.</param>
internal sealed record EraseResult(long? Record, int Records, int Letters, string? Problem, List<string> Warnings);

/// <summary>
/// Takes one row's key and values out of a log, its archives and the dead letters. It reads every record rather than ask the
/// index, since one that was missed would keep the values.
/// </summary>
internal static class Eraser
{
    public static async Task<EraseResult> EraseAsync(
        AuditSinkOptions options, EraseRequest request, ILogger logger, CancellationToken cancellationToken)
    {
        var trail = new RowTrail(request.Table, new KeyText(request.Key));
        await using var removal = await AuditRemoval.BeginAsync(options, logger, cancellationToken);
        await removal.Store.RequireRightAsync("UPDATE", cancellationToken);
        var completed = await removal.CompleteLatestAsync(cancellationToken);
        var warnings = new List<string>();
        var archives = await FindArchivesAsync(options, request, removal.Notes, warnings, cancellationToken);
        archives.ForEach(archive => archive.DiscardCopies());

        var end = await ReadAsync(record => trail.Survey(record.Bytes.Span));
        RequireOneRow(trail, request);
        if (trail.EndSurvey())
            await ReadAsync(record => CollectUpTo(end, record));
        var records = trail.Records;
        if (warnings.Count > 0 && trail.Keys is { Count: > 1 } keys)
            warnings.Add($"The log no longer links the row's keys, so erase each of them there: {string.Join("; ", keys)}");
        if (completed is not null)
            warnings.Add($"An earlier removal was cut short, and is now complete. {completed.Description}");

        // The letters go first, since the row's other keys are known only as long as the log has them.
        var letters = EraseLetters(request, trail);
        if (records.Count == 0 && letters == 0)
        {
            return completed?.Erasure is null
                ? throw new CdcException(CdcErrorKind.Failure, NothingFound(trail, request.Table))
                : new EraseResult(null, 0, 0, null, [.. warnings, "No further record has the key that was given."]);
        }

        var erasable = records.Where(record => record.IsErasable).Select(record => record.Seq).ToArray();
        var table = trail.Tables.FirstOrDefault() ?? request.Table;
        var hasNews = end > 0 && erasable.Length + letters > 0;
        var note = hasNews ? await RemoveAsync(removal, request, table, erasable, archives, cancellationToken) : null;
        if (trail.StillExists)
            warnings.Add("The log has no delete of the row. Its next change, a backfill or a repair will record its values again.");
        return new EraseResult(note?.Record, erasable.Length, letters, WhatRemains(records, options, archives.Count > 0), warnings);

        // What the service has appended between the two readings was not surveyed.
        void CollectUpTo(long last, StoredRecord record)
        {
            if (record.Seq <= last)
                trail.Collect(record.Bytes.Span);
        }

        async Task<long> ReadAsync(Action<StoredRecord> onRecord)
        {
            var paths = archives.ConvertAll(archive => archive.Directory);
            var reading = new VerifyRequest { Archives = paths, LinksArchives = false, OnRecord = onRecord };
            var verdict = await AuditVerifier.VerifyAsync(removal.Store, options.Key, reading, cancellationToken);
            return verdict.Problem is { } problem ? throw AuditRemoval.Damaged(problem) : verdict.Range.Last;
        }
    }

    /// <summary>A letter is known by its event's id too, since its sink's rules may have masked the key.</summary>
    private static int EraseLetters(EraseRequest request, RowTrail trail)
    {
        var ids = trail.Records.Select(record => record.Id).ToHashSet();
        var otherIds = trail.OtherIds;
        return request.DeadLetters.Sum(directory => directory.Erase(change =>
        {
            var id = change.GetProperty("id").ToString();
            return ids.Contains(id) || (!otherIds.Contains(id) && trail.Concerns(JsonMarshal.GetRawUtf8Value(change)));
        }));
    }

    private static Task<AuditNote> RemoveAsync(
        AuditRemoval removal, EraseRequest request, string table, long[] records, List<AuditArchive> archives,
        CancellationToken cancellationToken)
    {
        var touched = archives.FindAll(archive => archive.ReadNotes().Exists(note => note.Prune is { } prune && HasSome(prune)));
        touched.ForEach(archive => Disk.RequireWritable(archive.Directory));
        var erasure = new ErasureDetails(table, request.By, request.Reason, records, [.. touched.Select(archive => archive.Directory)]);
        var text = $"{records.Length} record(s) of one row of {table} were erased by {request.By}. The reason: {request.Reason}";
        return removal.RemoveAsync(NoteKind.Erasure, text, erasure.Write, cancellationToken);

        bool HasSome(PruneDetails prune) => records.Any(seq => seq > prune.From.Seq && seq <= prune.To.Seq);
    }

    /// <summary>Gathers the archives that were given or configured, and those that a prune record in the log or in them names.</summary>
    private static async Task<List<AuditArchive>> FindArchivesAsync(
        AuditSinkOptions options, EraseRequest request, List<AuditNote> notes, List<string> warnings, CancellationToken cancellationToken)
    {
        var archives = new List<AuditArchive>();
        var prunes = notes.FindAll(note => note.Prune?.Archive is not null);
        var configured = options.Archive is { } own && new AuditArchive(own).Exists ? [own] : Array.Empty<string>();
        foreach (var path in request.Archives.Concat(configured))
            await AddAsync(new AuditArchive(path));
        for (var i = 0; i < prunes.Count; i++)
        {
            if (new AuditArchive(prunes[i].Prune!.Archive!) is { Exists: true } named)
                await AddAsync(named);
        }

        var held = archives.SelectMany(archive => archive.ReadNotes()).Select(note => note.Record).ToHashSet();
        foreach (var path in prunes.Where(note => !held.Contains(note.Record)).Select(note => note.Prune!.Archive).Distinct())
            warnings.Add($"The archive {path} is not there, and may still hold the row. Wherever it is now, erase again with --archive.");
        return archives;

        async Task AddAsync(AuditArchive archive)
        {
            if (archives.Exists(known => known.Directory == archive.Directory))
                return;
            archive.ReadNotes();
            archives.Add(archive);
            await using var records = archive.OpenRecords(options.Key);
            var older = records.ReadRemovalsAsync(cancellationToken).Where(note => note.Prune?.Archive is not null);
            prunes.AddRange(await older.ToListAsync(cancellationToken));
        }
    }

    private static void RequireOneRow(RowTrail trail, EraseRequest request)
    {
        if (trail.Tables.Count > 1)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"{request.Table} matches several tables: {string.Join(", ", trail.Tables)}. Name one.");
        }

        if (trail.IsAmbiguous)
            throw new CdcException(CdcErrorKind.Configuration, "That text fits the keys of several rows. Give the key as a JSON object.");
    }

    private static string NothingFound(RowTrail trail, string table)
    {
        var why = KeyText.WhyNotFound(table, trail.Tables.Count == 0 ? null : trail.KeyColumns);
        return trail is { Tables: [_], KeyColumns: [] }
            ? $"Nothing was erased. No record of {table} has a key: the table has none, or its rows were erased before."
            : $"Nothing was erased. {why}";
    }

    private static string? WhatRemains(List<TrailRecord> records, AuditSinkOptions options, bool hasArchives)
    {
        var kept = records.FindAll(record => !record.IsErasable);
        if (kept.Count == 0)
            return null;
        var advice = options.Erasable ? "" : " Set \"erasable\": true for the records to come.";
        if (hasArchives || options.Archive is not null)
            advice += " A prune with an archive only moves them, and an archive keeps them until you delete it.";
        var before = kept.Max(record => record.At).AddSeconds(1);
        return $"{kept.Count:N0} record(s) of the row were written while the log was not erasable, and keep their values. "
            + $"Only a prune removes them: cdc audit prune --before {before:yyyy-MM-ddTHH:mm:ssZ}.{advice}";
    }
}
