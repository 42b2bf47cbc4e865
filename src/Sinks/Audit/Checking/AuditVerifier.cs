using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Storage;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Audit.Checking;

/// <summary>Checks a log, some archives, or both and that they belong together. It changes nothing.</summary>
internal sealed class AuditVerifier : IDisposable
{
    private readonly string? _key;
    private readonly VerifyRequest _request;
    private readonly ChainCheck _check;
    private readonly List<string> _warnings = [];
    private readonly List<AuditNote> _copies, _archived = [];
    private readonly List<Run> _runs = [];
    private ChainLink _start = ChainLink.Start;

    private AuditVerifier(string? key, VerifyRequest request)
    {
        _key = key;
        _request = request;
        _copies = request.Checkpoints is { } path ? ReadCopies(path) : [];
        _check = new ChainCheck(key, request.PublicKeys)
        {
            OnRecord = request.OnRecord,
            Copies = _copies.Count > 0 ? _copies.ToLookup(note => note.Record) : null,
            MissingHead = request.Head is { } head ? Encoding.ASCII.GetBytes(head.Trim().ToLowerInvariant()) : null,
        };
    }

    /// <param name="log">The live log, on which reading has begun. Null checks the archives by themselves.</param>
    /// <param name="key">The log's secret, if it has one and it is known.</param>
    /// <param name="request">What else to check.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    public static async Task<AuditVerdict> VerifyAsync(
        AuditStore? log, string? key, VerifyRequest request, CancellationToken cancellationToken)
    {
        using var verifier = new AuditVerifier(key, request);
        var problem = await verifier.FindProblemAsync(log, cancellationToken);
        var check = verifier._check;
        var notes = check.Notes.Concat(verifier._archived).DistinctBy(note => note.Record).OrderBy(note => note.Record).ToList();
        foreach (var note in notes.Where(note => problem is null && check.IsUnfinished(note)))
            verifier._warnings.Add($"The erasure of record {note.Record:N0} is not complete. Run cdc audit erase for that row again.");
        var first = (verifier._runs.FirstOrDefault()?.From ?? verifier._start).Seq + 1;
        var lacking = check.Count - first + 1 - check.Records;
        if (problem is null && lacking > 0)
            verifier._warnings.Add($"{lacking:N0} pruned record(s) between the first and the last are in none of these archives.");
        return new AuditVerdict(check.Records, check.Link.Hash, problem, problem is null ? check.End.ReadBookmark() : null)
        {
            Range = (first, check.Link.Seq),
            SignedUpTo = request.PublicKeys is null ? null : verifier.SignedUpTo(),
            Notes = notes,
            Warnings = verifier._warnings,
        };
    }

    public void Dispose() => _check.Dispose();

    private List<AuditNote> ReadCopies(string path)
    {
        var copies = new List<AuditNote>();
        foreach (var line in LineReader.Read(path).Where(line => !line.Bytes.Trim("\r "u8).IsEmpty))
        {
            if (AuditNote.In(line.Bytes.Span.Trim("\r "u8)) is { Signature: not null } note)
                copies.Add(note);
            else
                _warnings.Add($"{path}:{line.Number} is not a signed record, and was passed over.");
        }

        return copies.Count > 0 ? copies : throw new CdcException(CdcErrorKind.Configuration, $"{path} holds no signed record.");
    }

    private async Task<string?> FindProblemAsync(AuditStore? log, CancellationToken cancellationToken)
    {
        if (_request.PublicKeys is not null && _copies.Find(copy => !_check.IsSigned(copy)) is { } forged)
            return $"The copy of record {forged.Record} in {_request.Checkpoints} is not signed with the public key.";
        if ((ListRuns() ?? await CheckArchivesAsync(cancellationToken)) is { } inArchive)
            return inArchive;
        if (log is not null && await CheckLogAsync(log, cancellationToken) is { } inLog)
            return inLog;

        var problem = FindUnsigned() ?? _check.FindUnexplainedErasure(TrustedNotes(hasLog: log is not null));
        problem ??= log is null ? FindUnsignedRun() : FindUnlinkedArchive() ?? FindLostPrune() ?? FindCutTail();
        if (_check.MissingHead is not null)
        {
            var pruned = _start.Seq > 0 ? " If that record was pruned, add its archive with --archive." : "";
            problem ??= $"No record has the given head: the log was cut off after record {_check.Link.Seq}, or written anew.{pruned}";
        }

        if (problem is null && _request.ChecksIndex && log is not null && await log.Index.FindMismatchAsync(cancellationToken) is { } place)
            problem = $"The index does not match the log at {place}, so questions may miss records. Rebuild it with cdc audit index.";
        return problem;
    }

    /// <summary>Reads the manifests, and joins the prunes that follow each other in one archive.</summary>
    private string? ListRuns()
    {
        var parts = new List<Run>();
        foreach (var archive in _request.Archives.Select(path => new AuditArchive(path)).DistinctBy(archive => archive.Directory))
        {
            var notes = archive.ReadNotes();
            if (notes.Find(note => !_check.IsSound(note)) is { } bad)
                return $"{archive.Manifest} has an edited copy of record {bad.Record}, or the key is not the right one.";
            if (!notes.Exists(note => note.Prune is not null) && new SegmentFiles(archive.Directory).List().Length > 0)
                return $"{archive.Manifest} has no prune record for the archive's records.";
            _archived.AddRange(notes);
            parts.AddRange(notes.Select(note => note.Prune).OfType<PruneDetails>().Select(prune => new Run(archive, prune.From, prune.To)));
        }

        foreach (var part in parts.OrderBy(part => part.From.Seq))
        {
            var last = _runs.LastOrDefault();
            if (part.From.Seq < last?.To.Seq || (part.From.Seq == last?.To.Seq && part.From != last.To))
                return $"{part.Archive.Directory} and {last!.Archive.Directory} do not continue each other at record {part.From.Seq + 1}.";
            if (last?.Archive == part.Archive && last.To == part.From)
                _runs[^1] = last with { To = part.To };
            else
                _runs.Add(part);
        }

        return null;
    }

    private async Task<string?> CheckArchivesAsync(CancellationToken cancellationToken)
    {
        foreach (var (index, run) in _runs.Index())
        {
            await using var records = run.Archive.OpenRecords(_key);
            var isFirst = _runs.FindIndex(other => other.Archive == run.Archive) == index;
            if (isFirst && await records.ReadFirstSeqAsync(cancellationToken) is var first && first <= run.From.Seq && run.From.Seq > 0)
                return $"{run.Archive.Directory} has no prune record for its record {first}, or has lost its records.";

            // Whatever follows the run must be the start of the same archive's next one.
            StoredRecord? after = null;
            var problem = await _check.ReadAsync(records, run.From, cancellationToken, stopsAt: record =>
            {
                after = _check.Count == run.To.Seq ? record with { Bytes = record.Bytes.ToArray() } : null;
                return after is not null;
            });
            if ((problem ?? FindWrongEnd(run)) is { } found)
                return found;
            var next = _runs.Skip(index + 1).FirstOrDefault(other => other.Archive == run.Archive);
            if (after is { } extra && (next is null || extra.Seq != next.From.Seq + 1))
                return $"{extra} is in no prune record of the archive. If a prune was cut short, run it again.";
        }

        return null;
    }

    private string? FindWrongEnd(Run run)
    {
        var end = _check.Link;
        if (end.Seq < run.To.Seq)
            return $"{run.Archive.Directory} ends at record {end.Seq}, and should reach record {run.To.Seq}: records were removed.";
        var isSame = end.Hash == run.To.Hash && (end.PlainHash ?? run.To.PlainHash) == run.To.PlainHash;
        return isSame ? null : $"{run.Archive.Directory} does not end with the hash that its prune record has: it was written anew.";
    }

    private async Task<string?> CheckLogAsync(AuditStore log, CancellationToken cancellationToken)
    {
        _start = (await log.FindLatestPruneAsync(cancellationToken))?.To ?? ChainLink.Start;
        var first = await log.ReadFirstSeqAsync(cancellationToken);
        if (_runs is [.., var last] && last.To.Seq > _start.Seq)
            return $"{last.Archive.Directory} holds records that this log has not pruned. It is another log's, or a prune was cut short.";
        var problem = await _check.ReadAsync(log, _start, cancellationToken);

        // The start was taken from a line that nothing had checked, so that line must have turned up in the chain.
        if (_start.Seq > 0 && !_check.Notes.Exists(note => note.Record > _start.Seq && note.Prune?.To == _start))
            problem ??= $"The log starts at record {_start.Seq + 1}, and no prune record in its chain says so: records were removed.";
        if (_check.Notes.LastOrDefault(note => note.Prune is not null) is { } latest && first <= latest.Prune!.To.Seq)
            _warnings.Add($"The prune of record {latest.Record:N0} is not complete. Run cdc audit prune again.");
        return problem;
    }

    /// <summary>An archive's signed prune record covers that archive's records to their end.</summary>
    private long SignedUpTo() => _archived
        .Where(note => note.Prune is not null && note.Prune.To.Seq <= _check.Count && _check.IsSigned(note))
        .Select(note => note.Prune!.To.Seq)
        .Append(_check.SignedUpTo)
        .Max();

    /// <summary>Anyone who can write the log can append a note. With public keys, only a signature makes it count.</summary>
    private IEnumerable<AuditNote> TrustedNotes(bool hasLog)
    {
        // An archive's copies count only for the archives. A log has the erasure records of its own records.
        var copies = _archived.Where(note => _request.PublicKeys is null || _check.IsSigned(note));
        var lastArchived = hasLog ? _start.Seq : long.MaxValue;
        var signedUpTo = _request.PublicKeys is null ? long.MaxValue : SignedUpTo();
        return _check.Notes
            .Where(note => note.Record <= signedUpTo)
            .Concat(copies.Where(note => note.Erasure?.Records.All(seq => seq <= lastArchived) == true));
    }

    private string? FindUnsigned()
    {
        if (_request.PublicKeys is null)
            return null;
        var signedUpTo = SignedUpTo();
        if (signedUpTo == 0)
            return "No record is signed. Give the sink checkpoints.privateKey; if it has one, the signatures were removed.";
        var notes = _check.Notes.Concat(_archived).Where(note => note is { Kind: not NoteKind.Gap, Signature: null });
        foreach (var note in notes.DistinctBy(note => note.Record))
        {
            if (note.Record > signedUpTo && _check.Notes.Contains(note))
                return $"Record {note.Record} says that records were removed, and no signature covers it.";
            _warnings.Add($"Record {note.Record:N0} has no signature of its own, so whoever could write the log may have added it.");
        }

        return null;
    }

    /// <summary>A signature covers only the records since the last hole. So a run before a hole needs its own prune record's.</summary>
    private string? FindUnsignedRun()
    {
        if (_request.PublicKeys is null)
            return null;
        var signedEnds = _archived.Where(_check.IsSigned).Select(note => note.Prune?.To).ToHashSet();
        var beforeHoles = _runs.SkipLast(1).Where((run, at) => run.To != _runs[at + 1].From);
        var unsigned = beforeHoles.FirstOrDefault(run => !signedEnds.Contains(run.To));
        return unsigned is null ? null : $"No signature covers the records up to {unsigned.To.Seq} in {unsigned.Archive.Directory}.";
    }

    /// <summary>Finds records that the chain says were moved to one of the archives, and that none of them has.</summary>
    private string? FindLostPrune()
    {
        var given = _request.Archives.Select(path => new AuditArchive(path).Directory).ToList();
        var held = _archived.Select(note => note.Record).ToHashSet();
        var lost = _check.Notes.Find(note => note.Prune?.Archive is { } path && given.Contains(path) && !held.Contains(note.Record))?.Prune;
        return lost is null || !_request.LinksArchives
            ? null
            : $"{lost.Archive} lacks the records {lost.From.Seq + 1} to {lost.To.Seq}. If you moved them, give that archive too.";
    }

    /// <summary>
    /// Goes back from the log to ever older archives. A run belongs to the log if it ends where a proven one starts, or where a
    /// prune record in a proven one says.
    /// </summary>
    private string? FindUnlinkedArchive()
    {
        if (!_request.LinksArchives)
            return null;
        var provenAfter = _start.Seq;
        var proven = new HashSet<ChainLink> { _start };
        foreach (var run in _runs.AsEnumerable().Reverse())
        {
            var prunes = _check.Notes.Where(note => note.Record > provenAfter && note.Prune is not null);
            proven.UnionWith(prunes.Select(note => note.Prune!.To));
            if (!proven.Contains(run.To))
            {
                return $"The log does not vouch for {run.Archive.Directory} up to record {run.To.Seq}. "
                    + "Give the archives in between too; if there are none, it is another log's or was written anew.";
            }

            proven.Add(run.From);
            provenAfter = run.From.Seq;
        }

        return null;
    }

    private string? FindCutTail() => _copies.Find(copy => copy.Record > _check.Count) is { } lost
        ? $"The log ends at record {_check.Count}, and record {lost.Record} was signed at {lost.At:u}: it was cut off."
        : null;

    /// <summary>Records of one archive that follow each other.</summary>
    private sealed record Run(AuditArchive Archive, ChainLink From, ChainLink To);
}
