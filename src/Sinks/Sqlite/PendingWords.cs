namespace CdcService.Sinks.Sqlite;

/// <summary>
/// Gathers the writes to an FTS5 table, and makes them in the order of their rowids. FTS5 writes a new segment each time that a
/// rowid is lower than the one before, which would otherwise happen at every update.
/// </summary>
internal sealed class PendingWords(Statements sql, string table)
{
    // Merged-in unchanged values can make the words of a batch far larger than its events were.
    private const int MostBytes = 4 * 1024 * 1024;

    private readonly string _delete = $"delete from {table} where rowid = ?1";

    // Words may still be stored under a new document's rowid: those of a document that was deleted just now, or by hand.
    private readonly string _replace = $"insert or replace into {table} (rowid, body) values (?1, ?2)";

    private readonly Dictionary<long, byte[]?> _bodies = [];
    private long _bytes;

    public void Remove(long rowid) => _bodies[rowid] = null;

    public void Set(long rowid, byte[] body)
    {
        _bodies[rowid] = body;
        _bytes += body.Length;
        if (_bytes >= MostBytes)
            Flush();
    }

    public void Flush()
    {
        long[] rowids = [.. _bodies.Keys];
        Array.Sort(rowids);
        foreach (var rowid in rowids)
        {
            if (_bodies[rowid] is { } body)
                sql.Run(_replace, rowid, body);
            else
                sql.Run(_delete, rowid);
        }

        _bodies.Clear();
        _bytes = 0;
    }
}
