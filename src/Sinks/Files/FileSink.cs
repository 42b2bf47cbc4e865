using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Lines;

namespace CdcService.Sinks.Files;

/// <summary>
/// Appends events to a JSON Lines file, and acknowledges them after fsync. A last line that a crash left unfinished is removed,
/// and its event is delivered again.
/// </summary>
internal sealed class FileSink(string path, ChangeFormat? format = null) : IBookmarkSink
{
    private readonly LineWriter _lines = new(format ?? new JsonFormat());
    private AppendedFile _file = new(LineFile.Open(path));
    private BookmarkFile? _bookmark;
    private Task _acknowledged = Task.CompletedTask;

    public static SinkRegistration Register(string name, string path, ChangeFormat format) =>
        new(name, _ => new(new FileSink(path, format)))
        {
            Format = format,
            Reader = format is JsonFormat json ? new FileSinkReader(path, json) : null,
            Check = token => Task.Run(() => Disk.RequireWritable(path), token),
        };

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(ReadBookmark(history));

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        _bookmark?.Write(_file.Stream.Position, bookmark);
        return default;
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // After a rotation or deletion, the open handle would take events that nobody can find.
        if (_file.IsDisturbed)
        {
            await _acknowledged;
            await _file.DisposeAsync();
            _file = new AppendedFile(LineFile.Open(path));
            if (_file.Stream.Position > 0)
                throw new IOException($"{path} was replaced or written to by someone else, so it is checked again");
            NoteRotation();
        }

        _bookmark?.Begin(batch.Bookmark);
        _file.Append(() => _lines.Write(batch, _file.Stream));
        _acknowledged = AcknowledgeAsync(_acknowledged, _file.Durable, _file.Stream.Position, batch.Bookmark);
        return Acknowledgement.When(_acknowledged);
    }

    public async ValueTask DisposeAsync()
    {
        await _acknowledged.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _bookmark?.Dispose();
        await _file.DisposeAsync();
    }

    /// <summary>
    /// An empty file may have been rotated, which loses nothing. A file that has events, but is shorter than the noted length, is
    /// an older copy.
    /// </summary>
    private Bookmark? ReadBookmark(History history)
    {
        var length = _file.Stream.Position;
        _bookmark = BookmarkFile.Open(path);
        if (_bookmark is null)
            return Bookmark.NotKept;
        if (_bookmark.Read() is not var (noted, bookmark))
            return length > 0 ? Bookmark.Unknown : null;
        if (length > 0)
            return length < noted ? Bookmark.Unknown : bookmark;
        NoteRotation();
        var isSameHistory = bookmark.History.Source == history.Source && bookmark.History.Epoch == history.Epoch;
        return isSameHistory ? bookmark : null;
    }

    private void NoteRotation()
    {
        if (_bookmark?.Read() is var (_, bookmark))
            _bookmark.Write(0, bookmark);
    }

    private async Task AcknowledgeAsync(Task earlier, Task durable, long length, Bookmark bookmark)
    {
        await earlier;
        await durable;
        _bookmark?.Write(length, bookmark);
    }
}
