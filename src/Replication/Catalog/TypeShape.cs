using System.Text.Json.Serialization;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>An enum's labels or a composite's fields. Altering either changes how stored values read, with no event and no Relation message.</summary>
/// <param name="Oid">The type's OID.</param>
/// <param name="IsEnum">If not, it is a composite.</param>
/// <param name="Count">How many members it has, dropped fields included.</param>
/// <param name="Digest">A hash of the members, each with the xid that last altered it, so that a change which was undone shows too.</param>
/// <param name="VersionSum">The sum of those xids.</param>
internal sealed record TypeShape(uint Oid, bool IsEnum, int Count, string Digest, long VersionSum)
{
    private const string Query = """
        with recursive used (column_type, part) as (
            select oid, oid from unnest($1) oid
            union
            select used.column_type, inside.part from used, lateral (
                select unnest(array[t.typelem, t.typbasetype]
                    || array(select atttypid from pg_attribute where attrelid = t.typrelid and attnum > 0)
                    || array(select rngsubtype from pg_range where rngtypid = t.oid union all select rngtypid from pg_range where rngmultitypid = t.oid))
                from pg_type t where t.oid = used.part) inside (part)
            where inside.part >= 16384)
        select column_type, part, m.is_enum, m.names, m.versions from used, lateral (
            select true, array_agg(enumlabel::text order by oid), array_agg(xmin::text::oid order by oid) from pg_enum where enumtypid = part having count(*) > 0
            union all
            select false, array_agg(attname::text order by attnum), array_agg(xmin::text::oid order by attnum)
            from pg_attribute where attrelid = (select typrelid from pg_type where oid = part) and attnum > 0 having count(*) > 0) m (is_enum, names, versions)
        order by 1, 2
        """;

    /// <summary>The members, oldest first. They are not saved, so only a shape that was read in this run has them.</summary>
    [JsonIgnore]
    public (string Name, uint Version)[] Members { get; private init; } = [];

    /// <summary>The shapes inside each of these types, through arrays, domains, ranges and composites.</summary>
    public static async Task<Dictionary<uint, TypeShape[]>> ReadAsync(NpgsqlConnection connection, uint[] types, CancellationToken cancellationToken)
    {
        if (types.Length == 0)
            return [];
        var shapes = await connection.QueryAsync(Query, [types], row =>
        {
            (string Name, uint Version)[] members = [.. row.GetFieldValue<string[]>(3).Zip(row.GetFieldValue<uint[]>(4))];
            var shape = new TypeShape(row.GetOid(1), row.GetBoolean(2), members.Length, DigestOf(members), members.Sum(member => (long)member.Version));
            return (ColumnType: row.GetOid(0), Shape: shape with { Members = members });
        }, cancellationToken);
        return shapes.GroupBy(found => found.ColumnType, found => found.Shape).ToDictionary(same => same.Key, same => same.ToArray());
    }

    /// <summary>Whether values read as they did. A new label changes none, and a new field changes all.</summary>
    public bool ReadsLike(TypeShape earlier) => Digest == earlier.Digest || (IsEnum && DigestOf(Members.Take(earlier.Count)) == earlier.Digest);

    /// <summary>Whether a composite was altered after its creation, by a transaction that is not older than a given one.</summary>
    public bool WasAlteredSince(uint xid) =>
        !IsEnum && Members.DistinctBy(member => member.Version).Skip(1).Any() && Members.Any(member => Xids.IsSoonAfter(member.Version, xid));

    public bool Equals(TypeShape? other) => (Oid, Digest) == (other?.Oid, other?.Digest);

    public override int GetHashCode() => Oid.GetHashCode();

    private static string DigestOf(IEnumerable<(string Name, uint Version)> members) =>
        ShortHash.Of([.. members.Select(member => FormattableString.Invariant($"{member.Version} {member.Name}"))]);
}
