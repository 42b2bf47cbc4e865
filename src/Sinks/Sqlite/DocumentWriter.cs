using System.Buffers;
using CdcService.Replication;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Sqlite;

/// <summary>Applies changes to one index, inside the caller's transaction. Call <see cref="Flush"/> before the commit.</summary>
/// <param name="sql">The connection's statements.</param>
/// <param name="prefix">What the names of the index's two tables begin with. It is empty for the live index.</param>
internal sealed class DocumentWriter(Statements sql, string prefix)
{
    private const string OfTable = "schema_name = ?1 and table_name = ?2";

    private readonly string _find = $"select id from {prefix}documents where {OfTable} and key = ?3";
    private readonly string _read = $"select cast(row as blob) from {prefix}documents where id = ?1 and json_valid(row) and row like '{{%'";
    private readonly string _deleteRow = $"delete from {prefix}documents where id = ?1";
    private readonly string _insertRow = $"insert into {prefix}documents (schema_name, table_name, key, row) values (?1, ?2, ?3, ?4)";
    private readonly PendingWords _words = new(sql, $"{prefix}words");
    private ArrayBufferWriter<byte> _json = new();

    public void Apply(Change change, Table table)
    {
        if (change.Operation == Operation.Truncate)
        {
            Clear(table.Schema, table.Name);
            return;
        }

        var key = JsonOf(DocumentKey.Require(change));
        var moved = change.OldKey is { } oldKey ? Remove(table, JsonOf(oldKey), change.HasUnchanged) : null;
        var replaced = Remove(table, key, change.HasUnchanged);
        if (change.After is not { } after)
            return;
        var row = change.HasUnchanged ? Document.Merge(after, moved, replaced) : JsonOf(after);
        sql.Run(_insertRow, table.Schema, table.Name, key, row);
        _words.Set(sql.LastInsertedRowid, DocumentWords.Of(row));
    }

    public void Flush()
    {
        _words.Flush();

        // The memory that a huge row needed is let go.
        _json = new();
    }

    public void Clear(string schema, string table)
    {
        _words.Flush();
        sql.Run($"delete from {prefix}words where rowid in (select id from {prefix}documents where {OfTable})", schema, table);
        sql.Run($"delete from {prefix}documents where {OfTable}", schema, table);
    }

    private byte[] JsonOf(Row row)
    {
        _json.ResetWrittenCount();
        row.WriteJson(_json);
        return _json.WrittenSpan.ToArray();
    }

    /// <summary>Removes a document. Returns its row if there was one and <paramref name="wantsRow"/> is set.</summary>
    private byte[]? Remove(Table table, byte[] key, bool wantsRow)
    {
        if (sql.Run(_find, table.Schema, table.Name, key) is not long id)
            return null;
        var row = wantsRow ? sql.Run(_read, id) as byte[] : null;
        _words.Remove(id);
        sql.Run(_deleteRow, id);
        return row;
    }
}
