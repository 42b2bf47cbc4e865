using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>Has the catalog forget the tables and types that were dropped, once no sink can need them. Else the state would grow for ever, and a reused OID would get another table's rules.</summary>
internal sealed class DroppedObjects(SourceDatabase database, TableCatalog catalog)
{
    private readonly Queue<(Lsn At, HashSet<uint> Tables, List<uint> Types)> _found = [];

    /// <summary>Notes what the catalog remembers and the server no longer has.</summary>
    public async Task FindAsync(CancellationToken cancellationToken)
    {
        var tables = await MissingAsync("pg_class", catalog.Metadata().SelectMany(table => table.Value.Partitions.Append(table.Key)).Except(_found.SelectMany(found => found.Tables)));
        var types = await MissingAsync("pg_type", catalog.Types.UserTypes().Keys.Except(_found.SelectMany(found => found.Types)));
        if (tables.Count + types.Count > 0)
            _found.Enqueue((await database.MarkAsync(cancellationToken), [.. tables], types));

        Task<List<uint>> MissingAsync(string from, IEnumerable<uint> known) =>
            database.QueryAsync($"select unnest($1) except select oid from {from}", [known.ToArray()], row => row.GetOid(0), cancellationToken);
    }

    /// <summary>Forgets what was dropped before a position that no stream will start before again.</summary>
    public void ForgetUpTo(Lsn confirmed)
    {
        while (_found.TryPeek(out var oldest) && oldest.At <= confirmed)
        {
            catalog.Forget(_found.Dequeue().Tables);
            catalog.Types.Forget(oldest.Types);
        }
    }
}
