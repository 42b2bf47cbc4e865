namespace CdcService.Replication.Catalog;

/// <summary>
/// The only test of whether a table's updates and deletes can be published. The catalog poll and the event trigger
/// share it.
/// </summary>
internal static class ReplicaIdentitySql
{
    /// <summary>
    /// An expression on <c>pg_class leaf</c> and its published root <c>pg_class c</c>. It is null if updates and deletes
    /// can be published, empty if there is no replica identity, and otherwise the name of the generated column that
    /// makes the identity unusable.
    /// </summary>
    /// <remarks>
    /// <para>
    /// It follows the server's CheckCmdReplicaIdentity: a deferrable or invalid index does not count, and from
    /// PostgreSQL 18 on a FULL identity must not include a virtual column.
    /// </para>
    /// <para>
    /// It also rejects two kinds of key with which the server would let writes pass, because the updates would not
    /// identify a row of the whole table. One is a key that only the partitions have. The other is a key with a
    /// generated column before PostgreSQL 18, where such a column is never sent.
    /// </para>
    /// <para>
    /// The text is part of the event trigger's function, which <see cref="DdlTrigger"/> compares with the installed one.
    /// Any change to it, even of white space, means that a superuser must install the trigger again.
    /// </para>
    /// </remarks>
    public const string Fault =
        "case\n"
        + "    when leaf.relkind = 'p' and leaf.relhassubclass then null\n"
        + "    when leaf.relreplident = 'f' then (select min(attname::text) from pg_attribute "
        + "where attrelid = leaf.oid and attgenerated = 'v' and not attisdropped)\n"
        + "    when not exists (select from pg_index where indrelid = c.oid and (indisprimary or indisreplident)) then ''\n"
        + "    else (select case when count(*) = 0 then '' else min((\n"
        + "              select min(attname::text) from pg_attribute\n"
        + "              where attrelid = leaf.oid and attnum = any (i.indkey[:i.indnkeyatts - 1]) "
        + "and attgenerated <> '' and current_setting('server_version_num')::int < 180000)) end\n"
        + "          from pg_index i where i.indrelid = leaf.oid and i.indisvalid and i.indimmediate\n"
        + "            and case leaf.relreplident when 'd' then i.indisprimary when 'i' then i.indisreplident else false end)\n"
        + "end";
}
