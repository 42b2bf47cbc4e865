using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>
/// A directory of pruned records. Beside its segments it has a manifest, with copies of the prune records that say what it holds
/// and of the erasure records that explain its blanked records. So it can be checked without the log.
/// </summary>
internal sealed class AuditArchive(string directory)
{
    private const string ManifestName = "archive.log";

    public string Directory { get; } = Path.TrimEndingDirectorySeparator(Path.GetFullPath(directory));

    public string Manifest => Path.Combine(Directory, ManifestName);

    public bool Exists => File.Exists(Manifest);

    /// <summary>New segments wait here until the log has their prune record.</summary>
    private SegmentFiles Incoming => new(Path.Combine(Directory, "incoming"));

    public AuditDirectory OpenRecords(string? key) => new(Directory, key);

    /// <summary>The notes of the manifest, which are not checked.</summary>
    /// <exception cref="CdcException">There is no archive, or a line of the manifest is not a note.</exception>
    public List<AuditNote> ReadNotes()
    {
        if (!Exists)
            throw new CdcException(CdcErrorKind.Failure, $"{Directory} is not an archive: it has no {ManifestName}. Check the path.");
        return [.. LineReader.Read(Manifest).Select(line => AuditNote.In(line.Bytes.Span) ?? throw NotANote(line))];

        CdcException NotANote(Line line) =>
            new(CdcErrorKind.Failure, $"{Manifest}:{line.Number} is not an erasure or prune record. Restore the archive.");
    }

    /// <summary>Durably adds those notes to the manifest that it lacks.</summary>
    public void AddNotes(IEnumerable<AuditNote> notes)
    {
        var all = (Exists ? ReadNotes() : []).Concat(notes).DistinctBy(note => note.Record).OrderBy(note => note.Record).ToList();
        var temporary = Manifest + SegmentFiles.TemporarySuffix;
        File.Delete(temporary);
        using (var file = SegmentFiles.Create(temporary, bufferSize: 64 * 1024))
        {
            foreach (var note in all)
                file.Write([.. note.Line, (byte)'\n']);
            Sync(file);
        }

        Disk.Replace(temporary, Manifest);
        Disk.SyncDirectory(Directory);
    }

    /// <summary>Creates the archive if there is none, and throws unless it can take the records after a place in the chain.</summary>
    public void Prepare(ChainLink from)
    {
        if (!System.IO.Directory.Exists(Directory))
        {
            Disk.CreateDirectory(Directory);
            FileIdentity.GiveToOwnerOfDirectory(Directory);
        }

        if (!Exists && new SegmentFiles(Directory).List().Length > 0)
            throw Unfit("has segments, and is not an archive");
        if (!Exists)
            AddNotes([]);
        var end = ReadNotes().Select(note => note.Prune?.To).OfType<ChainLink>().MaxBy(link => link.Seq);
        if (end?.Seq > from.Seq || (end?.Seq == from.Seq && end.Hash != from.Hash))
            throw Unfit("is the archive of another log");

        CdcException Unfit(string why) => new(CdcErrorKind.Configuration, $"{Directory} {why}. Name another directory as the archive.");
    }

    /// <summary>Durably copies the records of a prune from the log, to where they do not count yet.</summary>
    public async Task CopyAsync(AuditStore log, PruneDetails prune, long segmentBytes, CancellationToken cancellationToken)
    {
        DiscardCopies();
        Disk.CreateDirectory(Incoming.Directory);
        FileIdentity.GiveToOwnerOfDirectory(Incoming.Directory);
        var seq = prune.From.Seq;
        FileStream? segment = null;
        try
        {
            await foreach (var record in log.ReadAsync(seq + 1, cancellationToken))
            {
                if (seq == prune.To.Seq || record.Seq != seq + 1)
                    break;
                seq++;
                segment ??= SegmentFiles.Create(Incoming.PathOf(seq), bufferSize: 256 * 1024);
                segment.Write(record.Bytes.Span);
                segment.WriteByte((byte)'\n');
                if (segment.Position < segmentBytes && seq < prune.To.Seq)
                    continue;
                Sync(segment);
                await segment.DisposeAsync();
                segment = null;
            }
        }
        finally
        {
            await (segment?.DisposeAsync() ?? default);
        }

        if (seq != prune.To.Seq)
            throw new CdcException(CdcErrorKind.Failure, $"The log lacks record {seq + 1}, so it cannot be archived. Restore the log.");
        Disk.SyncDirectory(Incoming.Directory);
    }

    /// <summary>Makes the copied records a part of the archive.</summary>
    public void Commit(IEnumerable<AuditNote> notes)
    {
        foreach (var segment in Incoming.List())
            File.Move(segment, Path.Combine(Directory, Path.GetFileName(segment)), overwrite: true);
        Disk.SyncDirectory(Directory);
        AddNotes(notes);
        DiscardCopies();
    }

    /// <summary>Deletes what a prune that was cut short has copied.</summary>
    public void DiscardCopies()
    {
        if (!System.IO.Directory.Exists(Incoming.Directory))
            return;
        Array.ForEach(Incoming.List(), File.Delete);
        if (!System.IO.Directory.EnumerateFileSystemEntries(Incoming.Directory).Any())
            System.IO.Directory.Delete(Incoming.Directory);
    }

    private static void Sync(FileStream file)
    {
        file.Flush();
        Disk.Sync(file.SafeFileHandle);
    }
}
