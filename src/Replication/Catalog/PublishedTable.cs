using System.Text.Json;
using CdcService.Replication.PgOutput;

namespace CdcService.Replication;

/// <param name="Number">The <c>attnum</c>, which a rename keeps.</param>
/// <param name="Name">The column's name.</param>
/// <param name="Type">The type's OID.</param>
/// <param name="Modifier">The type's modifier.</param>
/// <param name="IsIdentity">Whether it is in the identity index.</param>
/// <param name="IsKey">Whether it is in the identity index or the primary key.</param>
/// <param name="Version">The xid that last altered the column.</param>
/// <param name="FillsOldRows">Rows from before the column was added have a default in it.</param>
/// <param name="Labels">An enum's labels or a composite's fields, oldest first.</param>
internal sealed record PublishedColumn(short Number, string Name, uint Type, int Modifier, bool IsIdentity, bool IsKey, uint Version, bool FillsOldRows, string[] Labels);

/// <summary>A table that stores rows: a partition, or the published table itself.</summary>
/// <param name="Oid">Its OID.</param>
/// <param name="Sql">Its quoted name.</param>
/// <param name="Filenode">It changes when the table is rewritten or truncated.</param>
/// <param name="WasAttached">It may have had rows when it became a partition.</param>
/// <param name="Links">It changes when the table, or an ancestor, is detached and attached again.</param>
internal sealed record Leaf(uint Oid, string Sql, uint Filenode, bool WasAttached, long Links = 0);

/// <summary>A table as the publication sends it, so that a copy has the stream's columns, rows and name.</summary>
/// <param name="Oid">The table's OID.</param>
/// <param name="Schema">The schema's name.</param>
/// <param name="Name">The table's name.</param>
/// <param name="Identity">Its replica identity.</param>
/// <param name="Membership">The OID of its row in <c>pg_publication_rel</c>, if it is listed by name.</param>
/// <param name="PublishesUpdates">Whether updates and deletes are sent.</param>
/// <param name="RowFilter">The publication's condition on its rows.</param>
/// <param name="Fingerprint">It changes with the table's name and columns and, if it has a column of a user's type, with any composite type.</param>
/// <param name="Columns">The published columns.</param>
/// <param name="Leaves">Where the rows are.</param>
internal sealed record PublishedTable(
    uint Oid, string Schema, string Name, char Identity, uint Membership, bool PublishesUpdates, string? RowFilter, string Fingerprint, PublishedColumn[] Columns, Leaf[] Leaves)
{
    /// <summary>An expression on <c>pg_class c</c>.</summary>
    public const string FingerprintSql = """
        encode(sha256(textsend(format('%s %s %s %s', c.relnamespace::regnamespace, c.relname,
            array(select (attnum, attname, atttypid, atttypmod) from pg_attribute where attrelid = c.oid and attnum > 0 and not attisdropped order by attnum),
            case when exists (select from pg_attribute where attrelid = c.oid and atttypid >= 16384) then (
                select sum(f.xmin::text::int8) from pg_class t join pg_attribute f on f.attrelid = t.oid where t.relkind = 'c') end))), 'base64')
        """;

    public static async Task<List<PublishedTable>> ListAsync(SourceDatabase database, PublicationSet publications, CancellationToken cancellationToken)
    {
        // Column lists and row filters came in 15. Generated columns are sent from 18 on, and then attnames says which.
        // They go on by number, since one may be renamed before the next query.
        var (numbers, filter) = database.Server.Version >= 15
            ? ("array(select attnum from pg_attribute where attrelid = c.oid and attname = any (t.attnames))", "t.rowfilter")
            : ("null::int2[]", "null::text");
        var members = await database.QueryAsync(
            $"""
            select distinct on (c.oid) c.oid, json_build_object('membership', coalesce(r.oid, 0)::int8, 'publishesUpdates', p.pubupdate, 'rowFilter', {filter}, 'numbers', {numbers})::text
            from pg_publication_tables t join pg_publication p on p.pubname = t.pubname
            join pg_namespace n on n.nspname = t.schemaname join pg_class c on c.relnamespace = n.oid and c.relname = t.tablename
            left join pg_publication_rel r on r.prpubid = p.oid and r.prrelid = c.oid
            where p.oid = any ($1) and not {OwnTable.IsOwnSql} order by c.oid, p.pubupdate desc
            """,
            [publications.Oids], row => (Oid: row.GetOid(0), Json: row.GetString(1)), cancellationToken);
        return await DescribeAsync(database, members, cancellationToken);
    }

    /// <summary>Tables as the service's own publication will send them.</summary>
    public static Task<List<PublishedTable>> PreviewAsync(SourceDatabase database, List<CandidateTable> tables, CancellationToken cancellationToken) => DescribeAsync(
        database, tables.ConvertAll(table => (table.Oid, """{ "membership": 0, "publishesUpdates": true, "rowFilter": null, "numbers": null }""")), cancellationToken);

    public string QuotedName() => Sql.Identifier(Schema, Name);

    public bool HasKey() => Array.Exists(Columns, column => column.IsKey);

    public bool IsPartitioned() => Leaves is not [var only] || only.Oid != Oid;

    /// <summary>The Relation message that the stream would send for it.</summary>
    public RelationMessage AsRelation() => new(
        0, Oid, Schema, Name, (ReplicaIdentity)Identity, Array.ConvertAll(Columns, column => new RelationColumn(column.IsIdentity, column.Name, column.Type, column.Modifier)));

    public bool IsSameAs(PublishedTable? other) =>
        other is not null && this with { Columns = other.Columns, Leaves = other.Leaves } == other && Leaves.SequenceEqual(other.Leaves) && Columns.Length == other.Columns.Length
        && Columns.Zip(other.Columns).All(pair => pair.First with { Labels = pair.Second.Labels } == pair.Second && pair.First.Labels.SequenceEqual(pair.Second.Labels));

    public override string ToString() => $"{Schema}.{Name}";

    private static async Task<List<PublishedTable>> DescribeAsync(SourceDatabase database, List<(uint Oid, string Json)> members, CancellationToken cancellationToken)
    {
        // ATTACH PARTITION updates a table's rows in pg_attribute. In one created as a partition, they are as old as its system columns'.
        return await database.QueryAsync(
            $"""
            with recursive tree (root, member, links, attached) as (
                select oid, oid, 0::int8, false from unnest($1) oid
                union all
                select tree.root, i.inhrelid, tree.links + i.xmin::text::int8, tree.attached or not exists (
                    select from pg_attribute a join pg_attribute s on s.attrelid = a.attrelid and s.attnum = -1
                    where a.attrelid = i.inhrelid and a.attnum > 0 and a.xmin = s.xmin and a.cmin = s.cmin)
                from tree join pg_inherits i on i.inhparent = tree.member join pg_class child on child.oid = i.inhrelid where child.relispartition),
            leaves as (
                select tree.root, array_agg(leaf.oid) oids, jsonb_agg(jsonb_build_object(
                    'oid', leaf.oid::int8, 'sql', format('%s.%I', leaf.relnamespace::regnamespace, leaf.relname), 'filenode', leaf.relfilenode::int8,
                    'wasAttached', tree.attached, 'links', tree.links) order by leaf.oid) list
                from tree join pg_class leaf on leaf.oid = tree.member where leaf.relkind = 'r' group by 1)
            select (m.facts::jsonb || jsonb_build_object(
                'oid', c.oid::int8, 'schema', n.nspname, 'name', c.relname, 'identity', c.relreplident, 'fingerprint', {FingerprintSql},
                'leaves', coalesce(leaves.list, '[]'), 'columns', array(
                    select jsonb_build_object(
                        'number', a.attnum, 'name', a.attname, 'type', a.atttypid::int8, 'modifier', a.atttypmod, 'version', a.xmin::text::int8,
                        'isIdentity', coalesce(k.identity, false), 'isKey', k.identity is not null,
                        'fillsOldRows', a.atthasmissing or (c.relkind = 'p' and exists (
                            select from pg_attribute l where l.attrelid = any (leaves.oids) and l.attname = a.attname and l.atthasmissing)),
                        'labels', array(select enumlabel from pg_enum where a.atttypid >= 16384 and enumtypid in (t.oid, t.typelem, t.typbasetype) order by oid) || array(
                            select f.attname from pg_type part join pg_attribute f on f.attrelid = part.typrelid
                            where a.atttypid >= 16384 and part.oid in (t.oid, t.typelem, t.typbasetype) and f.attnum > 0 order by f.attnum))
                    from pg_attribute a join pg_type t on t.oid = a.atttypid, lateral (
                        select bool_or(i.indimmediate and case c.relreplident when 'd' then i.indisprimary when 'i' then i.indisreplident else false end)
                        from pg_index i where i.indrelid = c.oid and (i.indisprimary or i.indisreplident) and a.attnum = any (i.indkey[:i.indnkeyatts - 1])) k (identity)
                    where a.attrelid = c.oid and a.attnum > 0 and not a.attisdropped and (a.attgenerated = '' or $3)
                      and (m.facts::jsonb -> 'numbers' = 'null' or m.facts::jsonb -> 'numbers' @> to_jsonb(a.attnum))
                    order by a.attnum)))::text
            from unnest($1, $2) m (oid, facts) join pg_class c on c.oid = m.oid join pg_namespace n on n.oid = c.relnamespace
            left join leaves on leaves.root = c.oid order by n.nspname, c.relname
            """,
            [members.ConvertAll(member => member.Oid).ToArray(), members.ConvertAll(member => member.Json).ToArray(), database.Server.Version >= 18],
            row => JsonSerializer.Deserialize(row.GetString(0), StateJson.Default.PublishedTable)!,
            cancellationToken);
    }
}
