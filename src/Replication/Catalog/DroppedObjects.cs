using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Makes the <see cref="TableCatalog"/> forget the tables and types that were dropped, once no sink can need them.
/// Otherwise the state would grow for ever, and a table that reuses an OID would get the dropped table's rules.
/// </summary>
internal sealed class DroppedObjects(SourceDatabase database, TableCatalog catalog)
{
    // Each entry has objects that were found missing, and a position in the WAL that lies after their drop.
    private readonly Queue<(Lsn At, HashSet<uint> Tables, List<uint> Types)> _found = [];

    /// <summary>Notes the tables and types that the catalog remembers and the server no longer has.</summary>
    public async Task FindAsync(CancellationToken cancellationToken)
    {
        var knownTables = catalog.Metadata().SelectMany(table => table.Value.Partitions.Append(table.Key));
        var notedTables = _found.SelectMany(found => found.Tables);
        var tables = await MissingAsync("pg_class", knownTables.Except(notedTables));

        var knownTypes = catalog.Types.UserTypes().Keys;
        var notedTypes = _found.SelectMany(found => found.Types);
        var types = await MissingAsync("pg_type", knownTypes.Except(notedTypes));

        if (tables.Count + types.Count > 0)
        {
            var mark = await database.MarkAsync(cancellationToken);
            _found.Enqueue((mark, [.. tables], types));
        }

        Task<List<uint>> MissingAsync(string from, IEnumerable<uint> known) =>
            database.QueryAsync(
                $"select unnest($1) except select oid from {from}", [known.ToArray()], row => row.GetOid(0), cancellationToken);
    }

    /// <summary>
    /// Forgets what was dropped before <paramref name="confirmed"/>. No stream will start before that position again, so
    /// no more changes of those objects can arrive.
    /// </summary>
    public void ForgetUpTo(Lsn confirmed)
    {
        while (_found.TryPeek(out var oldest) && oldest.At <= confirmed)
        {
            catalog.Forget(_found.Dequeue().Tables);
            catalog.Types.Forget(oldest.Types);
        }
    }
}
