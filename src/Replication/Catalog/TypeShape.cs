using System.Text.Json.Serialization;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Catalog;

/// <summary>
/// An enum's labels or a composite's fields, which are both called its members. Altering them changes how stored values
/// read, although the stream sends no change and no Relation message.
/// </summary>
/// <param name="Oid">The type's OID.</param>
/// <param name="IsEnum">True for an enum, and false for a composite.</param>
/// <param name="Count">How many members it has, dropped fields included.</param>
/// <param name="Digest">
/// A hash of the members, each with the xid that last altered it, so that even a change which was undone shows.
/// </param>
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
                    || array(select rngsubtype from pg_range where rngtypid = t.oid
                             union all select rngtypid from pg_range where rngmultitypid = t.oid))
                from pg_type t where t.oid = used.part) inside (part)
            where inside.part >= 16384)
        select column_type, part, m.is_enum, m.names, m.versions from used, lateral (
            select true, array_agg(enumlabel::text order by oid), array_agg(xmin::text::oid order by oid)
            from pg_enum where enumtypid = part having count(*) > 0
            union all
            select false, array_agg(attname::text order by attnum), array_agg(xmin::text::oid order by attnum)
            from pg_attribute where attrelid = (select typrelid from pg_type where oid = part) and attnum > 0
            having count(*) > 0) m (is_enum, names, versions)
        order by 1, 2
        """;

    /// <summary>The members, oldest first. They are not saved, so only a shape that was read in this run has them.</summary>
    [JsonIgnore]
    public (string Name, uint Version)[] Members { get; private init; } = [];

    /// <summary>Reads the shapes inside each of these types, looking through arrays, domains, ranges and composites.</summary>
    public static async Task<Dictionary<uint, TypeShape[]>> ReadAsync(
        NpgsqlConnection connection, uint[] types, CancellationToken cancellationToken)
    {
        if (types.Length == 0)
            return [];
        var shapes = await connection.QueryAsync(
            Query, [types], row => (ColumnType: row.GetOid(0), Shape: ReadShape(row)), cancellationToken);
        return shapes
            .GroupBy(found => found.ColumnType, found => found.Shape)
            .ToDictionary(group => group.Key, group => group.ToArray());
    }

    /// <summary>
    /// Whether stored values read as they did with an earlier shape. A new enum label changes no value, whereas a new
    /// field changes every value of a composite.
    /// </summary>
    public bool ReadsLike(TypeShape earlier) =>
        Digest == earlier.Digest || (IsEnum && DigestOf(Members.Take(earlier.Count)) == earlier.Digest);

    /// <summary>Whether a composite was altered after its creation, by the given transaction or a later one.</summary>
    public bool WasAlteredSince(uint xid)
    {
        if (IsEnum)
            return false;
        var hasSeveralVersions = Members
            .DistinctBy(member => member.Version)
            .Skip(1)
            .Any();
        return hasSeveralVersions && Members.Any(member => Xids.IsSoonAfter(member.Version, xid));
    }

    public bool Equals(TypeShape? other) => (Oid, Digest) == (other?.Oid, other?.Digest);

    public override int GetHashCode() => Oid.GetHashCode();

    private static TypeShape ReadShape(NpgsqlDataReader row)
    {
        var names = row.GetFieldValue<string[]>(3);
        var versions = row.GetFieldValue<uint[]>(4);
        (string Name, uint Version)[] members = [.. names.Zip(versions)];
        var versionSum = members.Sum(member => (long)member.Version);
        return new TypeShape(row.GetOid(1), row.GetBoolean(2), members.Length, DigestOf(members), versionSum) { Members = members };
    }

    private static string DigestOf(IEnumerable<(string Name, uint Version)> members) =>
        ShortHash.Of([.. members.Select(member => FormattableString.Invariant($"{member.Version} {member.Name}"))]);
}
