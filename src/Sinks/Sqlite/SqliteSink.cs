using CdcService.Replication;
using CdcService.Shared;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Sqlite;

/// <summary>
/// Keeps a full-text index (SQLite FTS5) of rows in a file. A batch and its position are written in one transaction,
/// so each change is applied once.
/// </summary>
internal sealed class SqliteSink : IBookmarkSink
{
    private const string OfTable = "schema_name = ?1 and table_name = ?2";
    private const string StoredPosition = "select group_concat(last || ifnull(bookmark, '')) from position";

    private readonly string _path;
    private readonly SqliteConnection _connection;
    private readonly FileIdentity? _file;
    private readonly Dictionary<string, SqliteCommand> _commands = [];
    private DateTime _writtenAt;
    private object? _position;

    /// <param name="path">The index's file, which is created if need be.</param>
    public SqliteSink(string path)
    {
        _path = path;
        _connection = SearchDatabase.OpenToWrite(path);
        _file = FileIdentity.Of(path);
        Checkpoint();
    }

    public static SinkRegistration Register(string name, string path) => new(name, _ => new(new SqliteSink(path)))
    {
        RequiresKey = true,
        Reader = new SearchIndex(path),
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

    public async ValueTask DisposeAsync()
    {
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

    /// <summary>
    /// After a failure the sink is disposed, which rolls the transaction back. The sink that replaces it reads the
    /// bookmark again.
    /// </summary>
    private void Commit(IEnumerable<Change> changes, Bookmark bookmark)
    {
        if (FileIdentity.Of(_path) != _file || File.GetLastWriteTimeUtc(_path) != _writtenAt)
            throw new IOException($"{_path} was removed, replaced or written to by someone else, so it is checked again");
        Run("begin immediate");

        // This check also stops an instance from writing after another has taken its place.
        if (!Equals(Run(StoredPosition), _position))
            throw new IOException($"the position in {_path} was moved by someone else, so it is checked again");
        foreach (var change in changes)
            Apply(change, change.Table!);
        Run("delete from position");
        Run(
            "insert into position (source, epoch, last, bookmark) values (?1, ?2, ?3, ?4)",
            bookmark.History.Source, bookmark.History.Epoch, bookmark.Last.ToString(), bookmark.ToString());
        Run("commit");
        Checkpoint(position: $"{bookmark.Last}{bookmark}");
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

    private void Apply(Change change, Table table)
    {
        if (change.Operation == Operation.Truncate)
        {
            Run($"delete from words where rowid in (select id from documents where {OfTable})", table.Schema, table.Name);
            Run($"delete from documents where {OfTable}", table.Schema, table.Name);
            return;
        }

        var key = DocumentKey.Of(DocumentKey.Require(change));
        var moved = change.OldKey is { } oldKey ? Remove(table, DocumentKey.Of(oldKey), change.HasUnchanged) : null;
        var replaced = Remove(table, key, change.HasUnchanged);
        if (change.After is not { } after)
            return;
        var row = change.HasUnchanged ? Document.Merge(after, moved, replaced) : JsonText.Of(after);
        Run(
            "insert into documents (schema_name, table_name, key, row) values (?1, ?2, ?3, cast(?4 as text))",
            table.Schema, table.Name, key, row);

        // If someone deleted a document by hand, its words may still be stored under this rowid, so they are replaced.
        Run("insert or replace into words (rowid, body) values (last_insert_rowid(), ?1)", DocumentWords.Of(row));
    }

    /// <summary>Removes a document. Returns its row if there was one and <paramref name="wantsRow"/> is set.</summary>
    private byte[]? Remove(Table table, string key, bool wantsRow)
    {
        if (Run($"select id from documents where {OfTable} and key = ?3", table.Schema, table.Name, key) is not long id)
            return null;
        var row = wantsRow
            ? Run("select cast(row as blob) from documents where id = ?1 and json_valid(row) and row like '{%'", id) as byte[]
            : null;
        Run("delete from words where rowid = ?1", id);
        Run("delete from documents where id = ?1", id);
        return row;
    }

    private object? Run(string sql, params object[] arguments)
    {
        if (!_commands.TryGetValue(sql, out var command))
        {
            command = _connection.Command(sql, arguments);
            _commands[sql] = command;
        }

        for (var i = 0; i < arguments.Length; i++)
            command.Parameters[i].Value = arguments[i];
        return command.ExecuteScalar();
    }
}
