using CdcService.Replication;
using CdcService.Sinks.Formats;
using CdcService.Sinks.Search;

namespace CdcService.Sinks.Sqlite;

/// <summary>Applies changes to one index, inside the caller's transaction.</summary>
/// <param name="sql">The connection's statements.</param>
/// <param name="prefix">What the names of the index's two tables begin with. It is empty for the live index.</param>
internal sealed class DocumentWriter(Statements sql, string prefix)
{
    private const string OfTable = "schema_name = ?1 and table_name = ?2";

    private readonly string _find = $"select id from {prefix}documents where {OfTable} and key = ?3";
    private readonly string _read = $"select cast(row as blob) from {prefix}documents where id = ?1 and json_valid(row) and row like '{{%'";
    private readonly string _deleteRow = $"delete from {prefix}documents where id = ?1";
    private readonly string _deleteWords = $"delete from {prefix}words where rowid = ?1";
    private readonly string _insertRow =
        $"insert into {prefix}documents (schema_name, table_name, key, row) values (?1, ?2, ?3, cast(?4 as text))";

    // If someone deleted a document by hand, its words may still be stored under this rowid, so they are replaced.
    private readonly string _insertWords = $"insert or replace into {prefix}words (rowid, body) values (last_insert_rowid(), ?1)";

    public void Apply(Change change, Table table)
    {
        if (change.Operation == Operation.Truncate)
        {
            Clear(table.Schema, table.Name);
            return;
        }

        var key = DocumentKey.Of(DocumentKey.Require(change));
        var moved = change.OldKey is { } oldKey ? Remove(table, DocumentKey.Of(oldKey), change.HasUnchanged) : null;
        var replaced = Remove(table, key, change.HasUnchanged);
        if (change.After is not { } after)
            return;
        var row = change.HasUnchanged ? Document.Merge(after, moved, replaced) : JsonText.Of(after);
        sql.Run(_insertRow, table.Schema, table.Name, key, row);
        sql.Run(_insertWords, DocumentWords.Of(row));
    }

    public void Clear(string schema, string table)
    {
        sql.Run($"delete from {prefix}words where rowid in (select id from {prefix}documents where {OfTable})", schema, table);
        sql.Run($"delete from {prefix}documents where {OfTable}", schema, table);
    }

    /// <summary>Removes a document. Returns its row if there was one and <paramref name="wantsRow"/> is set.</summary>
    private byte[]? Remove(Table table, string key, bool wantsRow)
    {
        if (sql.Run(_find, table.Schema, table.Name, key) is not long id)
            return null;
        var row = wantsRow ? sql.Run(_read, id) as byte[] : null;
        sql.Run(_deleteWords, id);
        sql.Run(_deleteRow, id);
        return row;
    }
}
