namespace CdcService.Replication.Catalog;

internal static class PartitionTree
{
    /// <summary>How many partitions one of cdc's transactions may lock. Each takes a place in the server's lock table, as does each of its indexes.</summary>
    public const int MostLocked = 50;

    /// <summary>
    /// A recursive query <c>tree (root, member)</c> of the tables in <c>$1</c>, each with itself and all its partitions.
    /// <c>pg_partition_tree</c> would do, but it locks the tables and so waits behind DDL.
    /// </summary>
    public const string Sql = """
        tree (root, member) as (
            select oid, oid from unnest($1) oid
            union all
            select tree.root, child from tree, unnest(array(
                select inhrelid from pg_inherits where inhparent = tree.member and not inhdetachpending and (select relispartition from pg_class where oid = inhrelid))) child)
        """;
}
