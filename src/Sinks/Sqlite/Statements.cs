using Microsoft.Data.Sqlite;
using SQLitePCL;

namespace CdcService.Sinks.Sqlite;

/// <summary>
/// Runs single statements inside a write transaction, and prepares each text only once. Several run for each row, so they use
/// SQLite's own API: a <see cref="SqliteCommand"/> costs more than most of them. They never wait for a lock, as a command does.
/// </summary>
internal sealed class Statements(SqliteConnection connection) : IDisposable
{
    private readonly Dictionary<string, sqlite3_stmt> _prepared = [];

    public long LastInsertedRowid => raw.sqlite3_last_insert_rowid(connection.Handle);

    /// <summary>Returns the first value of the result, which must be an integer or a blob, or null if there is none.</summary>
    /// <param name="sql">One statement.</param>
    /// <param name="arguments">Each is a <see cref="long"/>, a string, or the UTF-8 bytes of a text.</param>
    public object? Run(string sql, params ReadOnlySpan<object> arguments)
    {
        var statement = Prepare(sql);
        try
        {
            for (var i = 0; i < arguments.Length; i++)
                Check(Bind(statement, i + 1, arguments[i]));
            var result = raw.sqlite3_step(statement);
            Check(result);
            return result == raw.SQLITE_ROW ? FirstValueOf(statement) : null;
        }
        finally
        {
            raw.sqlite3_reset(statement);
        }
    }

    /// <summary>This must come before the connection's end, since SQLite keeps a connection open while it has statements.</summary>
    public void Dispose()
    {
        foreach (var statement in _prepared.Values)
            statement.Dispose();
        _prepared.Clear();
    }

    private static int Bind(sqlite3_stmt statement, int index, object argument) => argument switch
    {
        long number => raw.sqlite3_bind_int64(statement, index, number),

        // An empty span has no address, which SQLite would take for NULL.
        byte[] { Length: 0 } => raw.sqlite3_bind_text(statement, index, ""),
        byte[] text => raw.sqlite3_bind_text(statement, index, new ReadOnlySpan<byte>(text)),
        _ => raw.sqlite3_bind_text(statement, index, (string)argument),
    };

    private static object FirstValueOf(sqlite3_stmt statement)
    {
        if (raw.sqlite3_column_type(statement, 0) == raw.SQLITE_INTEGER)
            return raw.sqlite3_column_int64(statement, 0);
        return raw.sqlite3_column_blob(statement, 0).ToArray();
    }

    private sqlite3_stmt Prepare(string sql)
    {
        if (_prepared.TryGetValue(sql, out var statement))
            return statement;
        Check(raw.sqlite3_prepare_v2(connection.Handle, sql, out statement));
        _prepared[sql] = statement;
        return statement;
    }

    private void Check(int result) => SqliteException.ThrowExceptionForRC(result, connection.Handle);
}
