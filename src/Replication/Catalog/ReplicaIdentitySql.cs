namespace CdcService.Replication.Catalog;

/// <summary>The one test of whether a table's updates and deletes can be published. The catalog poll and the event trigger share it.</summary>
internal static class ReplicaIdentitySql
{
    /// <summary>
    /// An expression on <c>pg_class leaf</c> and its published root <c>pg_class c</c>. It is null if they can, empty if there is
    /// no identity, and otherwise the name of the generated column that spoils it.
    /// </summary>
    /// <remarks>
    /// It follows the server's CheckCmdReplicaIdentity. A deferrable or invalid index does not count, and from 18 on a FULL
    /// identity must not include a virtual column. Keys that only the partitions have would let writes pass, and give updates
    /// that name no row of the whole table. So would a key with a generated column before 18, where that is never sent.
    /// </remarks>
    public const string Fault = """
        case
            when leaf.relkind = 'p' and leaf.relhassubclass then null
            when leaf.relreplident = 'f' then (select min(attname::text) from pg_attribute where attrelid = leaf.oid and attgenerated = 'v' and not attisdropped)
            when not exists (select from pg_index where indrelid = c.oid and (indisprimary or indisreplident)) then ''
            else (select case when count(*) = 0 then '' else min((
                      select min(attname::text) from pg_attribute
                      where attrelid = leaf.oid and attnum = any (i.indkey[:i.indnkeyatts - 1]) and attgenerated <> '' and current_setting('server_version_num')::int < 180000)) end
                  from pg_index i where i.indrelid = leaf.oid and i.indisvalid and i.indimmediate
                    and case leaf.relreplident when 'd' then i.indisprimary when 'i' then i.indisreplident else false end)
        end
        """;
}
