using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// Tells VACUUM FULL and CLUSTER apart from TRUNCATE and ALTER TABLE. All four give a table a new file, but only the
/// first two keep the xids of its rows.
/// </summary>
internal static class RewriteProbe
{
    /// <summary>
    /// Finds the leaves that still have a row from before <paramref name="horizon"/> among their first rows. A leaf that
    /// cannot be read is left out.
    /// </summary>
    public static async Task<HashSet<uint>> OnlyMovedAsync(
        SourceDatabase database, IEnumerable<Leaf> leaves, uint? horizon, CancellationToken cancellationToken)
    {
        var moved = new HashSet<uint>();
        if (horizon is not { } horizonXid)
            return moved;

        foreach (var leaf in leaves)
        {
            try
            {
                // A row with a negative age is old too: it was frozen before an earlier wraparound.
                var oldRows = await database.QueryAsync(
                    $"select from (select tableoid, age(xmin) from only {leaf.Sql} limit 10000) sample "
                    + "where tableoid = $2 and age not between 0 and age($1::text::xid) limit 1",
                    [horizonXid, leaf.Oid],
                    _ => true,
                    cancellationToken);
                if (oldRows is [_])
                    moved.Add(leaf.Oid);
            }
            catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e) || !ErrorPolicy.IsTransient(e))
            {
                // The leaf then counts as altered, which at worst costs a backfill.
            }
        }

        return moved;
    }
}
