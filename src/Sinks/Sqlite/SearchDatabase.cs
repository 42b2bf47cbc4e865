using CdcService.Replication;
using CdcService.Shared;
using Microsoft.Data.Sqlite;

namespace CdcService.Sinks.Sqlite;

/// <summary>The embedded index's file. docs/reference/search.md describes it; its format version is <c>user_version</c>.</summary>
internal static class SearchDatabase
{
    private const int Version = 1;

    // These bytes spell "cdcs". They mark the file, so that someone else's database is never taken for an index.
    private const int ApplicationId = 0x63646373;

    private static readonly string Tables = $"""
        {IndexTables(prefix: "")}
        create table if not exists position (source integer not null, epoch integer not null, last text not null);
        """;

    private static readonly string Schema = $"""
        begin immediate;
        {Tables}
        insert into position (source, epoch, last) values (0, 0, '{default(Position)}');
        pragma application_id = {ApplicationId};
        pragma user_version = {Version};
        commit
        """;

    /// <summary>The SQL that creates the two tables of an index, whose names begin with a prefix.</summary>
    /// <remarks>
    /// FTS5 gathers new terms in a hash table whose chains grow long with numbers and ids, so a quarter of its usual size is faster.
    /// That makes more segments, and merging eight at a time, not four, rewrites each term less often.
    /// </remarks>
    public static string IndexTables(string prefix) => $"""
        create table if not exists {prefix}documents (
            id integer primary key, schema_name text not null, table_name text not null, key text not null, row text not null,
            unique (schema_name, table_name, key));
        create virtual table if not exists {prefix}words using fts5 (body, tokenize = 'porter unicode61 remove_diacritics 2');
        insert into {prefix}words ({prefix}words, rank) values ('hashsize', 262144), ('automerge', 8);
        """;

    public static SqliteConnection OpenToWrite(string path)
    {
        Disk.CreateDirectory(Path.GetDirectoryName(Path.GetFullPath(path))!);
        return Open(path, SqliteOpenMode.ReadWriteCreate, connection =>
        {
            if (connection.Scalar<long>("select count(*) from sqlite_schema") == 0)
                connection.Scalar<object>(Schema);
            RequireIndex(connection, path);

            // On macOS, only fullfsync gets a commit past the drive's cache. It does nothing elsewhere.
            connection.Scalar<object>("pragma fullfsync = on");
            connection.Scalar<object>("pragma journal_mode = wal; pragma synchronous = full");

            // A table that someone has dropped is made anew. Without a position, the index is then refilled.
            if (!connection.IsWhole())
                connection.Scalar<object>($"begin immediate; {Tables} delete from position; commit");
            if (connection.Scalar<long>("select count(*) from pragma_table_info('position') where name = 'bookmark'") == 0)
                connection.Scalar<object>("alter table position add column bookmark text");
        });
    }

    public static SqliteConnection OpenToRead(string path) => File.Exists(path)
        ? Open(path, SqliteOpenMode.ReadOnly, connection => RequireIndex(connection, path))
        : throw new CdcException(CdcErrorKind.Failure, $"There is no index at {path} yet. Run cdc run first.");

    public static bool IsWhole(this SqliteConnection connection) =>
        connection.Scalar<long>("select count(*) from sqlite_schema where name in ('documents', 'words', 'position')") == 3;

    public static SqliteCommand Command(this SqliteConnection connection, string sql, params object[] arguments)
    {
        var command = new SqliteCommand(sql, connection);
        foreach (var (index, argument) in arguments.Index())
            command.Parameters.AddWithValue($"?{index + 1}", argument);
        return command;
    }

    public static T? Scalar<T>(this SqliteConnection connection, string sql)
    {
        using var command = connection.Command(sql);
        return (T?)command.ExecuteScalar();
    }

    private static SqliteConnection Open(string path, SqliteOpenMode mode, Action<SqliteConnection> prepare)
    {
        var options = new SqliteConnectionStringBuilder { DataSource = Path.GetFullPath(path), Mode = mode, Pooling = false };
        var connection = new SqliteConnection(options.ToString());
        try
        {
            connection.Open();
            prepare(connection);
            return connection;
        }
        catch (Exception e)
        {
            connection.Dispose();

            // In order, the codes mean that the file is read-only, is corrupt, cannot be opened, or is not a database.
            if (e is SqliteException { SqliteErrorCode: 8 or 11 or 14 or 26 })
            {
                throw new CdcException(
                    CdcErrorKind.Failure,
                    $"Cannot open the index {path}: {e.Message.TrimEnd('.')}. If it is damaged, delete it, and it is refilled. "
                    + "Otherwise set the path to a file that is the index's own.",
                    e);
            }

            throw;
        }
    }

    private static void RequireIndex(SqliteConnection connection, string path)
    {
        if (connection.Scalar<long>("pragma application_id") != ApplicationId)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{path} is a SQLite database, and no search index of cdc's. Set another path.");
        }

        var version = connection.Scalar<long>("pragma user_version");
        if (version != Version)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"{path} has format version {version}, and this cdc reads version {Version}. Upgrade cdc.");
        }
    }
}
