using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Records;
using CdcService.Sinks.Audit.Signing;
using CdcService.Sinks.Audit.Storage;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Audit;

/// <summary>
/// Adds records to the end of a log, and signs it at each segment's end. The service has one for its whole run, and an erasure or
/// a prune has its own beside it. After a failure it takes nothing more.
/// </summary>
internal sealed class AuditWriter : IAsyncDisposable
{
    private const int PieceBytes = 256 * 1024;

    private readonly SemaphoreSlim _turn = new(1);
    private readonly AuditSinkOptions _options;
    private readonly AuditAppender _appender;
    private readonly RecordBuffer _records;
    private readonly SigningKey? _signingKey;
    private readonly List<CheckpointSender> _senders;
    private readonly List<AuditNote> _unsent = [];
    private AuditChain _chain;
    private long _appended, _signed;
    private bool _hasRead;
    private string? _failure;

    private AuditWriter(AuditSinkOptions options, bool isService, ILogger logger)
    {
        _options = options;
        _signingKey = options.Checkpoints is { } checkpoints ? SigningKey.LoadPrivate(checkpoints.PrivateKey) : null;
        _senders = CheckpointSender.For(options.Checkpoints, logger);
        _appender = AuditAppender.For(options, isService);
        _records = new RecordBuffer(options.Format, options.Erasable);
        _chain = NewChain();
    }

    /// <summary>How far the log has come in the stream of changes. Null if it is empty.</summary>
    public Bookmark? End { get; private set; }

    /// <summary>Whether the log's latest records include an erasure or a prune, which a crash may have cut short.</summary>
    public bool SawRemoval { get; private set; }

    /// <summary>Opens the log. A last record that a crash left unfinished is removed.</summary>
    /// <exception cref="SinkException">The log is damaged in any other way.</exception>
    public static async Task<AuditWriter> OpenAsync(
        AuditSinkOptions options, bool isService, ILogger logger, CancellationToken cancellationToken)
    {
        var writer = new AuditWriter(options, isService, logger);
        try
        {
            await writer._appender.OpenAsync(cancellationToken);
            if (isService)
                await writer.AppendAsync(() => Task.CompletedTask, cancellationToken);
            return writer;
        }
        catch (Exception e)
        {
            await writer.DisposeAsync();
            if (e is not UnauthorizedAccessException)
                throw;
            throw new SinkException($"Cannot write the audit log: {e.Message} Set the directory to one that this user may write.", e);
        }
    }

    public Task<Acknowledgement> AddChangesAsync(ChangeBatch batch, CancellationToken cancellationToken) =>
        AppendAsync(() => SealAsync(batch, cancellationToken), cancellationToken);

    public Task AddGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) => AppendDurablyAsync(
        () =>
        {
            _records.AddGap(_chain, bookmark, End?.Last, cause);
            End = bookmark;
        },
        cancellationToken);

    /// <summary>Durably adds an erasure or prune record, which is signed if the log is.</summary>
    public async Task<AuditNote> AddRemovalAsync(
        NoteKind kind, string text, Action<Utf8JsonWriter> details, CancellationToken cancellationToken)
    {
        AuditNote? note = null;
        await AppendDurablyAsync(() => note = AddNote(kind, text, details), cancellationToken);
        return note!;
    }

    /// <summary>Adds a checkpoint, unless the last record is signed already.</summary>
    public Task SignAsync(CancellationToken cancellationToken) =>
        _failure is null && _chain.Count > _signed ? AppendDurablyAsync(AddCheckpoint, cancellationToken) : Task.CompletedTask;

    public async ValueTask DisposeAsync()
    {
        await _appender.DisposeAsync();
        await Task.WhenAll(_senders.Select(sender => sender.DisposeAsync().AsTask()));
        _signingKey?.Dispose();
        _chain.Dispose();
        _turn.Dispose();
    }

    private static SinkException Damaged(string problem) => new(
        $"The audit log is damaged, and is not written to: {problem} "
        + "Restore it, or move it away as evidence and run cdc resync to start a new one.");

    private AuditChain NewChain() => new(_options.Key, tracksPlainHash: _signingKey is not null);

    private async Task AppendDurablyAsync(Action add, CancellationToken cancellationToken)
    {
        var acknowledgement = await AppendAsync(
            () =>
            {
                add();
                return FlushAsync(cancellationToken);
            },
            cancellationToken);
        await acknowledgement.Durable;
    }

    private async Task<Acknowledgement> AppendAsync(Func<Task> add, CancellationToken cancellationToken)
    {
        await _turn.WaitAsync(cancellationToken);
        try
        {
            if (_failure is not null)
                throw new IOException(_failure);
            if (await _appender.LockAsync(_chain.Count, cancellationToken))
                await ReadEndAsync(cancellationToken);
            _hasRead = true;
            await add();
            var acknowledgement = await _appender.CommitAsync(cancellationToken);
            foreach (var note in _unsent)
                _senders.ForEach(sender => sender.Send(note.Line, acknowledgement.Durable));
            _unsent.Clear();
            return acknowledgement;
        }
        catch (Exception e) when (_failure is null)
        {
            _failure = e.Message;
            await _appender.AbortAsync();
            throw;
        }
        finally
        {
            _turn.Release();
        }
    }

    /// <summary>A chain is sealed on one thread, so each piece of a large batch is appended on another while the next is sealed.</summary>
    private async Task SealAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var history = batch.Bookmark.History;
        var room = _appender.Room;
        var appending = Task.CompletedTask;
        try
        {
            for (var i = 0; i < batch.Count; i++)
            {
                _records.AddChange(_chain, batch[i], history);
                var length = _records.Lines.Length;
                if (i == batch.Count - 1 || (length >= room && batch[i + 1].Position != batch[i].Position))
                {
                    await appending;
                    End = batch.BookmarkAfter(i + 1) with { Last = batch[i].Position };
                    await FlushAsync(cancellationToken);
                    room = _appender.Room;
                }
                else if (length >= PieceBytes && length < room)
                {
                    await appending;
                    appending = Task.Run(TakeAppend(cancellationToken), CancellationToken.None);
                    room -= length;
                }
            }
        }
        finally
        {
            await appending.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }

    private Task FlushAsync(CancellationToken cancellationToken)
    {
        if (_records.Lines.Length >= _appender.Room)
            AddCheckpoint();
        return _records.Lines.IsEmpty ? Task.CompletedTask : TakeAppend(cancellationToken)();
    }

    /// <summary>Takes the sealed lines, and returns what appends them. That must have ended before the next are taken.</summary>
    private Func<Task> TakeAppend(CancellationToken cancellationToken)
    {
        var lines = _records.TakeLines();
        var first = _appended + 1;
        _appended = _chain.Count;
        return () => _appender.AppendAsync(lines, first, cancellationToken);
    }

    private void AddCheckpoint()
    {
        if (_signingKey is not null && _chain.Count > _signed)
            AddNote(NoteKind.Checkpoint, $"The records up to {_chain.Count} are signed.", details: null);
    }

    private AuditNote AddNote(NoteKind kind, string text, Action<Utf8JsonWriter>? details)
    {
        var note = _records.AddNote(_chain, End!, kind, text, details, _signingKey);
        if (_signingKey is not null)
        {
            _signed = note.Record;
            _unsent.Add(note);
        }

        return note;
    }

    /// <summary>Reads where the log ends. Since the last time, others may have added notes, but no changes.</summary>
    private async Task ReadEndAsync(CancellationToken cancellationToken)
    {
        var known = _chain.Link;
        var knownHash = Encoding.ASCII.GetBytes(known.Hash);
        _chain.Dispose();
        _chain = NewChain();
        var end = new LogEnd();
        var isForked = false;
        AuditNote? lastSigned = null;
        await foreach (var (record, isTrusted) in _appender.ReadTailAsync(fromCheckpoint: _signingKey is not null, cancellationToken))
        {
            var note = AuditNote.In(record.Bytes.Span);
            if ((record.Problem ?? Follow(record.Bytes.Span, note, isTrusted)) is { } problem)
                throw Damaged($"{record} {problem}.");
            end.Add(record.Bytes.Span, note);
            isForked |= _chain.Count == known.Seq && !_chain.HasHead(knownHash);
            lastSigned = note?.Signature is null ? lastSigned : note;
            SawRemoval |= note?.Kind is NoteKind.Erasure or NoteKind.Prune;
        }

        var found = end.ReadBookmark();
        if (_hasRead && (isForked || _chain.Count < known.Seq || found?.Last != End?.Last))
            throw new IOException($"{_options.Directory ?? _options.Table} was changed by someone else, so it is checked again");
        if (_signingKey is not null && _chain.Link.PlainHash is null)
            await _appender.KeepLockDuringAsync(() => ReadPlainHashAsync(cancellationToken), cancellationToken);

        // The process that signed last may have died before it sent the record.
        if (!_hasRead && lastSigned is not null)
            _unsent.Add(lastSigned);
        End = found;
        _appended = _chain.Count;
        _signed = lastSigned?.Record ?? 0;
    }

    /// <summary>A note says where the chain stood before it, which a trusted record cannot, and so gives back the plain hash.</summary>
    private string? Follow(ReadOnlySpan<byte> line, AuditNote? note, bool isTrusted)
    {
        if (note?.Previous is not { } previous)
            return _chain.Follow(line, isTrusted);
        var link = _chain.Link;
        if (isTrusted || (link.PlainHash is null && link with { PlainHash = previous.PlainHash } == previous))
            _chain.Resume(previous);
        return _chain.Follow(line);
    }

    /// <summary>A log with a key is read whole once, when it is first signed.</summary>
    private async Task ReadPlainHashAsync(CancellationToken cancellationToken)
    {
        await using var store = AuditStore.For(_options);
        await store.BeginReadingAsWriterAsync(cancellationToken);
        using var check = new ChainCheck(_options.Key, tracksPlainHash: true);
        var start = (await store.FindLatestPruneAsync(cancellationToken))?.To ?? ChainLink.Start;
        if (await check.ReadAsync(store, start, cancellationToken) is { } problem)
            throw Damaged(problem);
        if (check.Link.Hash != _chain.Link.Hash)
            throw new IOException("the audit log changed while it was read, so it is checked again");
        _chain.Resume(check.Link);
    }
}
