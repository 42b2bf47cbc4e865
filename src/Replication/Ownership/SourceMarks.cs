using System.Globalization;
using System.Text.Json;
using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Ownership;

/// <summary>
/// Keeps a <see cref="SourceMark"/> on the source. A slot has no place for one, so it goes in the first of these that the
/// role may write: the comment of the pipeline's own publication, the comment of an empty publication, or the name of a
/// physical slot that reserves no WAL.
/// </summary>
internal sealed class SourceMarks(SourceDatabase database, SourceOptions source)
{
    // A mark must not take a slot that verifying, catching up or another client needs.
    private const int SlotsLeftFree = 3;

    // A name in PostgreSQL has at most 63 bytes, so a long slot name is cut short and told apart by its hash.
    private string EmptyPublication => source.Slot.Length <= 54
        ? $"cdc_slot_{source.Slot}"
        : $"cdc_slot_{source.Slot[..41]}_{ShortHash.Of(source.Slot)}";

    private string SlotPrefix => $"cdc_owner_{ShortHash.Of(source.Slot)[..10]}_";

    /// <summary>Reads the marks. There is one at most, unless the role that wrote a later one could not remove an earlier one.</summary>
    public async Task<List<SourceMark>> ReadAsync(CancellationToken cancellationToken)
    {
        var slots = await SlotsAsync(cancellationToken);
        var marks = slots
            .Select(FromSlotName)
            .OfType<SourceMark>()
            .ToList();
        var publications = await SlotComment.PublicationsAsync(database, source.Slot, cancellationToken);
        marks.AddRange(publications.Select(FromComment).OfType<SourceMark>());
        return marks;
    }

    /// <summary>Writes the mark and removes any other. Returns false if there is no place that the role may write.</summary>
    public async Task<bool> WriteAsync(SourceMark mark, CancellationToken cancellationToken)
    {
        var comment = $"{SlotComment.For(source.Slot)}\n{JsonSerializer.Serialize(mark, StateJson.Default.SourceMark)}";
        var publications = await SlotComment.PublicationsAsync(database, source.Slot, cancellationToken);
        var hasOwnPublication = publications.Exists(own => own.Name == source.Publication);
        string[] places = hasOwnPublication ? [source.Publication, EmptyPublication] : [EmptyPublication];
        foreach (var name in places)
        {
            var create = publications.Exists(own => own.Name == name) ? "" : $"create publication {Sql.Identifier(name)};";
            var isCommented = publications.Contains((name, comment))
                || await TryAsync(create + CommentSql(name, comment), cancellationToken);
            if (!isCommented)
                continue;
            await RemoveAsync(except: name, cancellationToken);
            return true;
        }

        var slot = FormattableString.Invariant($"{SlotPrefix}{mark.Pipeline}_{mark.Settings}_{mark.Epoch:x}");
        var slots = await SlotsAsync(cancellationToken);
        var isWritten = slots.Contains(slot) || await TryCreateSlotAsync(slot, slots.Count, cancellationToken);
        if (isWritten)
            await RemoveAsync(except: slot, cancellationToken);
        return isWritten;
    }

    /// <summary>
    /// Removes the marks that the role may remove, except the one in the publication or slot named <paramref name="except"/>.
    /// </summary>
    public async Task RemoveAsync(string? except, CancellationToken cancellationToken)
    {
        // A mark is the second line of a comment.
        var publications = await SlotComment.PublicationsAsync(database, source.Slot, cancellationToken);
        foreach (var (name, _) in publications.Where(own => own.Name != except && own.Comment.Contains('\n')))
        {
            var removal = name == EmptyPublication
                ? $"drop publication {Sql.Identifier(name)};"
                : CommentSql(name, SlotComment.For(source.Slot));
            await TryAsync(removal, cancellationToken);
        }

        var slots = await SlotsAsync(cancellationToken);
        foreach (var slot in slots.Where(slot => slot != except))
            await database.QueryAsync("select pg_drop_replication_slot($1)", [slot], _ => 0, cancellationToken);
    }

    private static string CommentSql(string publication, string comment) =>
        $"comment on publication {Sql.Identifier(publication)} is {Sql.Literal(comment)};";

    private static SourceMark? FromComment((string Name, string Comment) publication)
    {
        if (publication.Comment.Split('\n', 2) is not [_, var json])
            return null;
        try
        {
            var mark = JsonSerializer.Deserialize(json, StateJson.Default.SourceMark);
            if (mark is { Version: > StateJson.Version })
            {
                throw new CdcException(
                    CdcErrorKind.Failure,
                    $"The comment of the publication \"{publication.Name}\" has format version {mark.Version}. Upgrade cdc.");
            }

            return mark;
        }
        catch (JsonException)
        {
            // Someone has put a note of their own in the mark's place.
            return null;
        }
    }

    private SourceMark? FromSlotName(string name)
    {
        if (name[SlotPrefix.Length..].Split('_') is not [var pipeline, var settings, var digits])
            return null;
        var hasEpoch = long.TryParse(digits, NumberStyles.AllowHexSpecifier, null, out var epoch);
        return new SourceMark(StateJson.Version, pipeline, settings, Epoch: hasEpoch ? epoch : null);
    }

    private Task<List<string>> SlotsAsync(CancellationToken cancellationToken) => database.QueryAsync(
        "select slot_name::text from pg_replication_slots where slot_type = 'physical' and starts_with(slot_name::text, $1)",
        [SlotPrefix], row => row.GetString(0), cancellationToken);

    /// <summary>
    /// Creates a physical slot, unless too few would be left free. The slots of earlier marks count as free, since they
    /// are dropped afterwards.
    /// </summary>
    private async Task<bool> TryCreateSlotAsync(string name, int earlierMarks, CancellationToken cancellationToken)
    {
        var created = await database.QueryAsync(
            "select pg_create_physical_replication_slot($1)"
            + " where current_setting('max_replication_slots')::int - (select count(*) from pg_replication_slots) + $2 > $3",
            [name, earlierMarks, SlotsLeftFree], _ => 0, cancellationToken);
        return created is [_];
    }

    private async Task<bool> TryAsync(string statements, CancellationToken cancellationToken)
    {
        if (database.Server.IsStandby)
            return false;
        try
        {
            await using var connection = await database.OpenAsync(cancellationToken);
            await connection.ExecuteBrieflyAsync(statements, "5s", cancellationToken);
            return true;
        }
        catch (PostgresException e) when (
            e.SqlState is PostgresErrorCodes.InsufficientPrivilege
                or PostgresErrorCodes.ReadOnlySqlTransaction
                or PostgresErrorCodes.DuplicateObject)
        {
            return false;
        }
    }
}
