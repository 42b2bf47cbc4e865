using CdcService.Replication;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// How far a copy has come, as the target records it: a bookmark, and the packed parts of the one source transaction that has
/// begun and not ended. The bookmark counts those parts as delivered, and no reader of the tables sees them.
/// </summary>
internal sealed class CopyPosition(Database target, string id)
{
    public const string PositionTable = "cdc.replica_position", PartsTable = "cdc.replica_parts";

    // The version covers all of the sink's own tables.
    private const int Version = 1;

    // With this before it, a bookmark's text is read as unknown.
    private const string Doubt = "doubted ";

    /// <summary>Names the copy in the sink's own tables. Several pipelines may write to one database.</summary>
    public string Id => id;

    /// <summary>What is committed in the target.</summary>
    public Stand Now { get; set; } = new("", 0, default);

    public bool IsDoubted => Now.Bookmark.StartsWith(Doubt, StringComparison.Ordinal);

    /// <summary>Creates the tables if need be, and finds the pipeline's row, which outlasts a lost state or an upgraded source.</summary>
    public static async Task<CopyPosition> FindAsync(Database target, string sink, History history)
    {
        const string PositionColumns = "id text primary key, version int not null, sink text not null, pipeline text not null, "
            + "source bigint not null, bookmark text not null, parts int not null, parts_lsn text not null";
        const string PartsColumns = "id text, part int, changes bytea not null, primary key (id, part)";
        await SinkDatabase.CreateTableAsync(target.Connection, PositionTable, PositionColumns, target.Token);
        await SinkDatabase.CreateTableAsync(target.Connection, PartsTable, PartsColumns, target.Token);
        var known = await target.ValueAsync<string>(
            $"select id from {PositionTable} where sink = $1 and (pipeline = $2 or source = $3) order by pipeline = $2 desc, id",
            sink, history.Pipeline, history.Source);
        return new CopyPosition(target, known ?? $"{sink}_{history.Pipeline}");
    }

    /// <summary>Reads the position, or makes its row. Call it once no earlier writer can move it.</summary>
    public async Task LoadAsync(string sink, History history)
    {
        var rows = await target.QueryAsync(
            $"""
            insert into {PositionTable} values ($1, {Version}, $2, $3, $4, '', 0, '0/0')
            on conflict (id) do update set pipeline = excluded.pipeline, source = excluded.source
            returning version, bookmark, parts, parts_lsn
            """,
            row => (Version: row.GetInt32(0), Stand: new Stand(row.GetString(1), row.GetInt32(2), Lsn.Parse(row.GetString(3)))),
            id, sink, history.Pipeline, history.Source);
        if (rows[0].Version > Version)
        {
            throw new CdcException(
                CdcErrorKind.Failure,
                $"{PositionTable} in the target has format version {rows[0].Version}, and this cdc reads version {Version}. Upgrade cdc.");
        }

        Now = rows[0].Stand;
    }

    /// <summary>Whether the target has every part that the bookmark counts on.</summary>
    public async Task<bool> HasAllPartsAsync() =>
        await target.ValueAsync<long>($"select count(*) from {PartsTable} where id = $1", id) == Now.Parts;

    /// <summary>
    /// Moves the position in the open transaction. That fails if it is not where this sink left it, as after a restore. The row
    /// stays locked, so no other writer's transaction can overlap this one.
    /// </summary>
    public async Task MoveAsync(Stand next)
    {
        var moved = await target.ExecuteAsync(
            $"update {PositionTable} set bookmark = $2, parts = $3, parts_lsn = $4 where id = $1 and bookmark = $5 and parts = $6",
            id, next.Bookmark, next.Parts, next.PartsLsn.ToString(), Now.Bookmark, Now.Parts);
        if (moved != 1)
            throw new IOException("the position in the target was moved by someone else, so it is checked again");
    }

    /// <summary>Marks the bookmark as untrustworthy in the open transaction. The parts stay, since they are still sound.</summary>
    public async Task<Stand> DoubtAsync()
    {
        var next = IsDoubted ? Now : Now with { Bookmark = Doubt + Now.Bookmark };
        await MoveAsync(next);
        return next;
    }

    /// <summary>
    /// Replaces the bookmark in the open transaction. What the parts hold up to it is not sent again, so that stays, provided that
    /// they lack nothing up to it.
    /// </summary>
    public async Task<Stand> RestartAsync(Bookmark bookmark)
    {
        var former = Bookmark.Parse(IsDoubted ? Now.Bookmark[Doubt.Length..] : Now.Bookmark);
        var kept = Reaches(former, bookmark) ? await TrimPartsAsync(bookmark.Last) : 0;
        var next = new Stand(bookmark.ToString(), kept, kept > 0 ? Now.PartsLsn : default);
        await MoveAsync(next);
        await target.ExecuteAsync($"delete from {PartsTable} where id = $1 and part >= $2", id, kept);
        return next;
    }

    public async Task AddPartsAsync(int first, List<ArraySegment<Change>> parts)
    {
        foreach (var (index, part) in parts.Index())
            await target.ExecuteAsync($"insert into {PartsTable} values ($1, $2, $3)", id, first + index, PackedChanges.Pack(part));
    }

    public async Task<PackedChanges> ReadPartAsync(int part)
    {
        var packed = await target.ValueAsync<byte[]>($"select changes from {PartsTable} where id = $1 and part = $2", id, part)
            ?? throw new IOException($"a row of {PartsTable} in the target was deleted by someone else, so the target is checked again");
        return PackedChanges.Unpack(packed);
    }

    public Task DeletePartsAsync() => target.ExecuteAsync($"delete from {PartsTable} where id = $1", id);

    /// <summary>The bookmark of a gap has a sequence number that the last change did not have, so that is left out.</summary>
    private static bool Reaches(Bookmark former, Bookmark next) =>
        next != Bookmark.Unknown
        && former.History with { Timeline = next.History.Timeline } == next.History
        && former.Last >= next.Last with { Sequence = 0 };

    /// <summary>Cuts the changes after a position from the part that it falls in. Returns how many parts have changes up to it.</summary>
    private async Task<int> TrimPartsAsync(Position last)
    {
        for (var number = Now.Parts - 1; number >= 0; number--)
        {
            using var part = await ReadPartAsync(number);
            Change[] kept = [.. part.Changes.Where(change => change.Position <= last)];
            if (kept.Length == 0)
                continue;
            await target.ExecuteAsync(
                $"update {PartsTable} set changes = $3 where id = $1 and part = $2", id, number, PackedChanges.Pack(kept));
            return number + 1;
        }

        return 0;
    }

    /// <param name="Bookmark">The bookmark's text. Empty if nothing was ever written.</param>
    /// <param name="Parts">How many parts wait for the end of their transaction. They are numbered from zero.</param>
    /// <param name="PartsLsn">Where that transaction committed in the source.</param>
    internal sealed record Stand(string Bookmark, int Parts, Lsn PartsLsn);
}
