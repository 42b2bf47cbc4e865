using CdcService.Replication;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Sqlite;

/// <summary>
/// The tables of a reindex, which are in the same file as the live ones. The table <c>reindex</c> has the reindex's id, and
/// whether it has been swapped. The caller has a transaction open for each change to them.
/// </summary>
internal sealed class NewIndex(SqliteConnection connection, Statements sql)
{
    public const string Prefix = "new_";

    private const string Names = "('new_documents', 'new_words', 'reindex')";

    // This changes whenever another connection commits.
    private long _dataVersion;

    /// <summary>Null unless a reindex has begun and is not swapped.</summary>
    public DocumentWriter? Writer { get; private set; }

    public bool HasTables => connection.Scalar<long>($"select count(*) from sqlite_schema where name in {Names}") > 0;

    public static bool IsWhole(SqliteConnection connection) =>
        connection.Scalar<long>($"select count(*) from sqlite_schema where name in {Names}") == 3;

    /// <summary>Returns false if the reindex with this id has been swapped.</summary>
    public bool Begin(long id)
    {
        Writer = null;
        _dataVersion = connection.Scalar<long>("pragma data_version");
        connection.Scalar<object>("create table if not exists reindex (id integer not null, swapped integer not null)");
        var swapped = sql.Run("select swapped from reindex where id = ?1", id);
        if (swapped is 1L)
            return false;
        if (swapped is null || !IsWhole(connection))
        {
            DropDocuments();
            connection.Scalar<object>($"{SearchDatabase.IndexTables(Prefix)} delete from reindex");
            sql.Run("insert into reindex (id, swapped) values (?1, 0)", id);
        }

        Writer = new DocumentWriter(sql, Prefix);
        return true;
    }

    public void Swap(IReadOnlyList<Table> tables)
    {
        if (connection.Scalar<long>("pragma data_version") != _dataVersion)
            throw new IOException("another program has written to the file, so the new index must be verified again");

        var swapped = tables.Select(table => (table.Schema, table.Name));
        var stored = Pairs("select schema_name, table_name from documents union select schema_name, table_name from new_documents");
        foreach (var (schema, name) in stored.Except(swapped))
            KeepLive(schema, name);

        // The indexes and triggers that a user has put on the table are dropped with it, so they are made again.
        var additions = Pairs(
            "select name, sql from sqlite_schema where tbl_name = 'documents' and type in ('index', 'trigger') and sql is not null");

        // The legacy way of renaming does not check the views, which for a moment name a table that is gone.
        connection.Scalar<object>("""
            pragma legacy_alter_table = on;
            drop table words;
            drop table documents;
            alter table new_documents rename to documents;
            alter table new_words rename to words;
            pragma legacy_alter_table = off;
            update reindex set swapped = 1
            """);
        foreach (var (_, definition) in additions)
            connection.Scalar<object>(definition);
        Writer = null;
    }

    public void Drop()
    {
        Writer = null;
        DropDocuments();
        connection.Scalar<object>("drop table if exists reindex");
    }

    private void DropDocuments() => connection.Scalar<object>("drop table if exists new_words; drop table if exists new_documents");

    /// <summary>Gives the new index the live one's documents of a table, so that the swap leaves them as they are.</summary>
    private void KeepLive(string schema, string table)
    {
        Writer!.Clear(schema, table);
        var offset = sql.Run("select ifnull(max(id), 0) from new_documents")!;
        sql.Run(
            """
            insert into new_documents (id, schema_name, table_name, key, row)
            select id + ?3, schema_name, table_name, key, row from documents where schema_name = ?1 and table_name = ?2
            """,
            schema, table, offset);
        sql.Run(
            """
            insert or replace into new_words (rowid, body)
            select id + ?3, body from documents join words on words.rowid = id where schema_name = ?1 and table_name = ?2
            """,
            schema, table, offset);
    }

    private List<(string, string)> Pairs(string query)
    {
        using var command = connection.Command(query);
        using var rows = command.ExecuteReader();
        var pairs = new List<(string, string)>();
        while (rows.Read())
            pairs.Add((rows.GetString(0), rows.GetString(1)));
        return pairs;
    }
}
