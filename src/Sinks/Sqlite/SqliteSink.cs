using CdcService.Replication;
using CdcService.Shared;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Sqlite;

/// <summary>
/// Keeps a full-text index (SQLite FTS5) of rows in a file. A batch and its position are written in one transaction,
/// so each change is applied once.
/// </summary>
internal sealed class SqliteSink : IBookmarkSink, IReindexSink
{
    private const string StoredPosition = "select group_concat(last || ifnull(bookmark, '')) from position";

    private readonly string _path;
    private readonly SqliteConnection _connection;
    private readonly FileIdentity? _file;
    private readonly Statements _sql;
    private readonly DocumentWriter _live;
    private readonly NewIndex _new;
    private DateTime _writtenAt;
    private object? _position;

    /// <param name="path">The index's file, which is created if need be.</param>
    public SqliteSink(string path)
    {
        _path = path;
        _connection = SearchDatabase.OpenToWrite(path);
        _file = FileIdentity.Of(path);
        _sql = new Statements(_connection);
        _live = new DocumentWriter(_sql, prefix: "");
        _new = new NewIndex(_connection, _sql);
        Checkpoint();
    }

    public static SinkRegistration Register(string name, string path) => new(name, _ => new(new SqliteSink(path)))
    {
        RequiresKey = true,

        // Each commit syncs the log and then the file. The other half of the buffer fills meanwhile.
        BatchBytes = 4 * 1024 * 1024,
        Reader = new SearchIndex(path),
        NewIndexReader = _ => new SearchIndex(path) { ReadsNewIndex = true },
        Check = token => Task.Run(() => Disk.RequireWritable(path), token),
    };

    public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
        new(ReadBookmark());

    public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        Commit([], bookmark);
        return default;
    }

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        Commit(batch.Where(change => change.Table is not null), batch.Bookmark);
        return new(Acknowledgement.Now);
    }

    public ValueTask<bool> BeginReindexAsync(long id, CancellationToken cancellationToken)
    {
        BeginTransaction();
        var isNew = _new.Begin(id);
        CommitTransaction(_position as string);
        return new(isNew);
    }

    public ValueTask SwapAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        BeginTransaction();
        _new.Swap(tables);
        CommitTransaction(_position as string);
        return default;
    }

    public ValueTask EndReindexAsync(CancellationToken cancellationToken)
    {
        if (_new.Writer is null && !_new.HasTables)
            return default;
        BeginTransaction();
        _new.Drop();
        CommitTransaction(_position as string);
        return default;
    }

    public async ValueTask DisposeAsync()
    {
        _sql.Dispose();
        await _connection.DisposeAsync();

        // When the file was removed or replaced, SQLite leaves its write-ahead log behind, and would apply that log to
        // whichever file has the name now.
        if (FileIdentity.Of(_path) != _file)
        {
            File.Delete(_path + "-wal");
            File.Delete(_path + "-shm");
        }
    }

    private Bookmark? ReadBookmark()
    {
        if (Run("select count(*) from position") is not 1L || Run("select last from position") is not string last)
            return Bookmark.Unknown;
        if (Run("select bookmark from position") is string text)
        {
            var bookmark = Bookmark.Parse(text);
            return bookmark.Last.ToString() == last ? bookmark : Bookmark.Unknown;
        }

        // An index without a bookmark has only the source, the epoch and the last position. They are zero in a new index.
        if (Run("select source from position") is not long source || Run("select epoch from position") is not long epoch)
            return Bookmark.Unknown;
        try
        {
            var position = Position.Parse(last);
            return position == default ? null : new Bookmark(new History("", source, epoch, 0), position);
        }
        catch (FormatException)
        {
            return Bookmark.Unknown;
        }
    }

    private void Commit(IEnumerable<Change> changes, Bookmark bookmark)
    {
        BeginTransaction();
        foreach (var change in changes)
        {
            _live.Apply(change, change.Table!);
            _new.Writer?.Apply(change, change.Table!);
        }

        _live.Flush();
        _new.Writer?.Flush();
        _sql.Run("delete from position");
        _sql.Run(
            "insert into position (source, epoch, last, bookmark) values (?1, ?2, ?3, ?4)",
            bookmark.History.Source, bookmark.History.Epoch, bookmark.Last.ToString(), bookmark.ToString());
        CommitTransaction(position: $"{bookmark.Last}{bookmark}");
    }

    /// <summary>
    /// After a failure the sink is disposed, which rolls the transaction back. The sink that replaces it reads the
    /// bookmark again.
    /// </summary>
    private void BeginTransaction()
    {
        if (FileIdentity.Of(_path) != _file || File.GetLastWriteTimeUtc(_path) != _writtenAt)
            throw new IOException($"{_path} was removed, replaced or written to by someone else, so it is checked again");
        Run("begin immediate");

        // This check also stops an instance from writing after another has taken its place.
        if (!Equals(Run(StoredPosition), _position))
            throw new IOException($"the position in {_path} was moved by someone else, so it is checked again");
    }

    private void CommitTransaction(string? position)
    {
        Run("commit");
        Checkpoint(position);
    }

    /// <summary>
    /// Empties SQLite's log into the file, as far as readers allow. So between two batches the file alone is the index, and
    /// a copy that is put in its place is not mixed with newer pages.
    /// </summary>
    private void Checkpoint(string? position = null)
    {
        Run("pragma wal_checkpoint(truncate)");
        _writtenAt = File.GetLastWriteTimeUtc(_path);
        _position = position ?? Run(StoredPosition);
    }

    private object? Run(string sql) => _connection.Scalar<object>(sql);
}
