using System.Runtime.CompilerServices;
using System.Text;
using CdcService.Replication;
using CdcService.Sinks.Audit.Records;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>An audit log kept as the rows of a table.</summary>
internal sealed class AuditTable(string connection, string name) : AuditStore
{
    private const int LargestPage = 10_000;

    private readonly TableSession _session = new(connection, name);

    public override AuditIndex Index => field ??= new TableIndex(_session);

    private string Table => _session.Table;

    /// <summary>A reader keeps to one snapshot, and so needs no lock.</summary>
    public override async Task BeginReadingAsync(CancellationToken cancellationToken)
    {
        await ConnectAsync(cancellationToken);
        await _session.ExecuteAsync("begin isolation level repeatable read read only", [], cancellationToken);
    }

    public override Task BeginReadingAsWriterAsync(CancellationToken cancellationToken) => BeginReadingAsync(cancellationToken);

    public override async Task BeginRemovingAsync(CancellationToken cancellationToken)
    {
        await ConnectAsync(cancellationToken);
        await _session.ExecuteAsync("select pg_advisory_lock($1)", [_session.NumberFor("removal")], cancellationToken);
    }

    public override Task RequireRightAsync(string privilege, CancellationToken cancellationToken) =>
        SinkDatabase.CheckTableAsync(_session.Connection, name, ["SELECT", "INSERT", privilege], cancellationToken);

    /// <summary>It reads in growing pages, so that a caller who wants only the first records does not pay for the rest.</summary>
    public override async IAsyncEnumerable<StoredRecord> ReadAsync(long from, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        // A row that was slipped in below the first must be seen too.
        var next = from > 1 ? from : long.MinValue;
        for (var size = 10; ; size = Math.Min(size * 10, LargestPage))
        {
            var count = 0;
            var sql = $"select seq, {TableSession.RecordBytes} from {Table} where seq >= $1 order by seq limit {size}";
            await foreach (var (record, _) in _session.QueryAsync(sql, [next], cancellationToken))
            {
                count++;
                next = record.Number + 1;
                var isMisplaced = record.Seq is { } seq && seq != record.Number;
                yield return isMisplaced ? record with { Problem = $"is record {record.Seq}: it was moved" } : record;
            }

            if (count < size)
                yield break;
        }
    }

    public override async IAsyncEnumerable<AuditNote> ReadRemovalsAsync([EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var sql = $"""
            select seq, {TableSession.RecordBytes} from {Table}
            where seq < $1 and (record::text like '%"prefix":"cdc.erasure"%' or record::text like '%"prefix":"cdc.prune"%')
            order by seq desc limit 1
            """;
        var before = long.MaxValue;
        while (await _session.QueryAsync(sql, [before], cancellationToken).ToListAsync(cancellationToken) is [var (record, _)])
        {
            before = record.Number;
            if (AuditNote.In(record.Bytes.Span) is { Kind: NoteKind.Erasure or NoteKind.Prune } note)
                yield return note;
        }
    }

    public override async Task<int> EraseAsync(long[] records, CancellationToken cancellationToken)
    {
        var hasColumns = await _session.HasColumnsAsync(cancellationToken);
        var columns = hasColumns ? $", op = '{TableColumns.Erased}', key = null, old_key = null" : "";
        var erased = 0;
        foreach (var chunk in records.Chunk(1000))
        {
            var lines = new Dictionary<long, string>();
            var sql = $"select seq, {TableSession.RecordBytes} from {Table} where seq = any($1)";
            await foreach (var (record, _) in _session.QueryAsync(sql, [chunk], cancellationToken))
            {
                if (RecordTail.Of(record.Bytes.Span) is { IsErasable: true } tail)
                    lines[record.Number] = Encoding.UTF8.GetString(tail.Erase(record.Bytes.Span));
            }

            if (lines.Count == 0)
                continue;
            erased += await _session.ExecuteAsync(
                $"update {Table} a set record = e.line::json{columns} from unnest($1, $2) e (seq, line) where a.seq = e.seq",
                [lines.Keys.ToArray(), lines.Values.ToArray()],
                cancellationToken);
        }

        return erased;
    }

    /// <summary>Short transactions keep the database's other work, and its replicas, from noticing.</summary>
    public override async Task DeleteAsync(long last, CancellationToken cancellationToken)
    {
        var first = await _session.ScalarAsync<long>($"select coalesce(min(seq), $1 + 1) from {Table}", [last], cancellationToken);
        for (; first <= last; first += LargestPage)
        {
            var end = Math.Min(last, first + LargestPage - 1);
            await _session.ExecuteAsync($"delete from {Table} where seq between $1 and $2", [first, end], cancellationToken);
        }
    }

    public override ValueTask DisposeAsync() => _session.DisposeAsync();

    private async Task ConnectAsync(CancellationToken cancellationToken)
    {
        await _session.ConnectAsync(cancellationToken);

        // Built-in names come first, and the rest of the path stays for the user's triggers.
        await _session.ExecuteAsync(
            """
            select pg_catalog.set_config('search_path', pg_catalog.concat('pg_catalog,', pg_catalog.current_setting('search_path')), false),
                   pg_catalog.set_config('lock_timeout', '30min', false), pg_catalog.set_config('cursor_tuple_fraction', '1', false)
            """,
            [],
            cancellationToken);
        if (await _session.ScalarAsync<bool>("select to_regclass($1) is null", [Table], cancellationToken))
            throw new CdcException(CdcErrorKind.Failure, $"There is no audit log in {name}. Check the sink's table, or run cdc run first.");
    }
}
