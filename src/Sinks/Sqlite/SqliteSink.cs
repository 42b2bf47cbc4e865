using System.Text;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Shared;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks;

/// <summary>Keeps a full-text index (SQLite FTS5) of rows in a file. A batch and its position are one transaction, so each change is applied once.</summary>
/// <param name="path">The index's file, which is created if need be.</param>
internal sealed class SqliteSink(string path) : ISink
{
    private const string OfTable = "schema_name = ?1 and table_name = ?2";

    private readonly SqliteConnection _connection = SearchDatabase.OpenToWrite(path);
    private readonly Dictionary<string, SqliteCommand> _commands = [];

    public static SinkRegistration Register(string name, string path) => new(name, _ => new(new SqliteSink(path)))
    {
        RequiresKey = true,
        Reader = new SearchIndex(path),
        Check = token => Task.Run(() => Disk.RequireWritable(path), token),
    };

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        // SQLite would go on committing to a file that nobody can find.
        if (!File.Exists(path))
            throw new IOException($"{path} was removed, so a new index is started. To fill it, run cdc verify --repair");

        // After a failure the sink is disposed, and that rolls the transaction back.
        Run("begin immediate");
        var position = new SinkPosition((long)Run("select source from position")!, (long)Run("select epoch from position")!, Position.Parse((string)Run("select last from position")!)).In(batch);
        foreach (var change in batch.Where(change => change.Position > position.Last && change.Table is not null))
            Apply(change, change.Table!);
        if (batch[^1].Position > position.Last)
            Run("update position set source = ?1, epoch = ?2, last = ?3", position.Source, position.Epoch, batch[^1].Position.ToString());
        Run("commit");
        return new(Acknowledgement.Now);
    }

    public ValueTask DisposeAsync() => _connection.DisposeAsync();

    /// <summary>The strings and numbers of a row, from any depth, without the names.</summary>
    private static string WordsOf(byte[] row)
    {
        var words = new StringBuilder();
        for (var reader = new Utf8JsonReader(row, new JsonReaderOptions { MaxDepth = int.MaxValue }); reader.Read();)
        {
            if (reader.TokenType is JsonTokenType.String or JsonTokenType.Number)
                words.Append(words.Length > 0 ? " · " : "").Append(TextOf(ref reader));
        }

        // The snippets use the first two as marks, and the third would end the text.
        return words.Replace('\x02', ' ').Replace('\x03', ' ').Replace('\0', ' ').ToString();
    }

    private static string TextOf(ref Utf8JsonReader reader)
    {
        try
        {
            return reader.ValueIsEscaped ? reader.GetString()! : Encoding.UTF8.GetString(reader.ValueSpan);
        }
        catch (InvalidOperationException)
        {
            // A json column may hold half a surrogate pair.
            return Encoding.UTF8.GetString(reader.ValueSpan);
        }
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
        Run("insert into documents (schema_name, table_name, key, row) values (?1, ?2, ?3, cast(?4 as text))", table.Schema, table.Name, key, row);
        Run("insert into words (rowid, body) values (last_insert_rowid(), ?1)", WordsOf(row));
    }

    /// <summary>Returns the document, if there was one and it is wanted.</summary>
    private byte[]? Remove(Table table, string key, bool wantsRow)
    {
        if (Run($"select id from documents where {OfTable} and key = ?3", table.Schema, table.Name, key) is not long id)
            return null;
        var row = wantsRow ? (byte[]?)Run("select cast(row as blob) from documents where id = ?1", id) : null;
        Run("delete from words where rowid = ?1", id);
        Run("delete from documents where id = ?1", id);
        return row;
    }

    private object? Run(string sql, params object[] arguments)
    {
        if (!_commands.TryGetValue(sql, out var command))
            _commands[sql] = command = _connection.Command(sql, arguments);
        for (var i = 0; i < arguments.Length; i++)
            command.Parameters[i].Value = arguments[i];
        return command.ExecuteScalar();
    }
}
