using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>Tells VACUUM FULL and CLUSTER from TRUNCATE and ALTER TABLE. All give a table a new file, and only the first two keep its rows' xids.</summary>
internal static class RewriteProbe
{
    /// <summary>The leaves that still have a row from before <paramref name="horizon"/>, among their first few. One that cannot be read is not listed.</summary>
    public static async Task<HashSet<uint>> OnlyMovedAsync(SourceDatabase database, IEnumerable<Leaf> leaves, uint? horizon, CancellationToken cancellationToken)
    {
        var moved = new HashSet<uint>();
        foreach (var leaf in horizon is null ? [] : leaves)
        {
            try
            {
                // A negative age is that of a frozen row from an earlier wraparound.
                var isOld = await database.QueryAsync(
                    $"select from (select tableoid, age(xmin) from only {leaf.Sql} limit 10000) sample where tableoid = $2 and age not between 0 and age($1::text::xid) limit 1",
                    [horizon!.Value, leaf.Oid], _ => true, cancellationToken);
                if (isOld is [_])
                    moved.Add(leaf.Oid);
            }
            catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e) || !ErrorPolicy.IsTransient(e))
            {
                // It counts as altered, which at worst costs a backfill.
            }
        }

        return moved;
    }
}
