namespace CdcService.Replication.Catalog;

internal static class PartitionTree
{
    /// <summary>
    /// How many partitions one of cdc's transactions may lock. The server's lock table is limited, and each partition takes
    /// a place in it, as does each of the partition's indexes.
    /// </summary>
    public const int MostLocked = 50;

    /// <summary>
    /// A recursive query <c>tree (root, member)</c> that pairs each table in <c>$1</c> with itself and with all its partitions.
    /// <c>pg_partition_tree</c> gives the same answer, but it locks the tables and so waits behind DDL.
    /// </summary>
    public const string Sql = """
        tree (root, member) as (
            select oid, oid from unnest($1) oid
            union all
            select tree.root, child from tree, unnest(array(
                select inhrelid from pg_inherits
                where inhparent = tree.member and not inhdetachpending
                  and (select relispartition from pg_class where oid = inhrelid))) child)
        """;
}
