using CdcService.Replication.Connections;

namespace CdcService.Replication.Catalog;

/// <summary>The first line of the comment on each publication or schema that cdc has made for a slot.</summary>
internal static class SlotComment
{
    private const string Prefix = "Managed by cdc for the slot ";

    public static string For(string slot) => Prefix + slot;

    /// <summary>Reads the slot's name from a publication's comment. Returns null if cdc did not make the publication.</summary>
    public static string? SlotIn(string comment) =>
        comment.StartsWith(Prefix, StringComparison.Ordinal) ? comment.Split('\n')[0][Prefix.Length..] : null;

    /// <summary>Lists the publications that were made for a slot of this name, each with its whole comment.</summary>
    public static Task<List<(string Name, string Comment)>> PublicationsAsync(
        SourceDatabase database, string slot, CancellationToken cancellationToken) =>
        database.QueryAsync(
            """
            select pubname::text, comment from pg_publication, obj_description(oid, 'pg_publication') comment
            where split_part(comment, chr(10), 1) = $1 order by 1
            """,
            [For(slot)], row => (row.GetString(0), row.GetString(1)), cancellationToken);
}
