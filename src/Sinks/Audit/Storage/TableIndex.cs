using System.Buffers;
using System.Runtime.CompilerServices;
using CdcService.Replication;
using Npgsql;

namespace CdcService.Sinks.Audit.Storage;

/// <summary>The index of an audit table, which is <see cref="TableColumns"/> and the server's indexes on them.</summary>
internal sealed class TableIndex(TableSession session) : AuditIndex
{
    /// <summary>A shorter log is read whole. That takes no time, and finds any damage.</summary>
    public const int LeastRecords = 20_000;

    private const int Page = 1000;

    private static readonly (string Name, string Definition)[] Indexes =
    [
        ("key", "(table_name, key)"),
        ("old_key", "(table_name, old_key) where old_key is not null"),
        ("at", "(at)"),
        ("xid", "(xid) where xid is not null"),
        ("context", "using gin (context pg_catalog.jsonb_path_ops) where context is not null"),
        ("op", $"(op) where op in ('truncate', 'gap', 'erasure', 'prune', '{TableColumns.Erased}')"),
    ];

    private int _cursors;

    private string Table => session.Table;

    /// <summary>Indexes a table that has no rows yet, if this role owns it. A table with rows waits for <c>cdc audit index</c>.</summary>
    public static async Task CreateIfEmptyAsync(TableSession session, CancellationToken cancellationToken)
    {
        var isDue = await session.HasColumnsAsync(cancellationToken) && await session.ScalarAsync<bool>(
            $"""
            select pg_catalog.pg_has_role(relowner, 'usage') and not exists (select from {session.Table})
            from pg_catalog.pg_class where oid operator(pg_catalog.=) pg_catalog.to_regclass($1)::pg_catalog.oid
            """,
            [session.Table],
            cancellationToken);
        if (!isDue)
            return;

        // Two instances may start at once, so a lock makes them take turns.
        var statements = Indexes.Select(
            index => $"create index if not exists {NameOf(session, index.Name)} on {session.Table} {index.Definition};");
        await session.ExecuteAsync(
            $"""
            begin; set local search_path = pg_catalog, pg_temp; set local lock_timeout = '1min';
            select pg_advisory_xact_lock({session.NumberFor("append")}::int8);
            {string.Join('\n', statements)} commit
            """,
            [],
            cancellationToken);
    }

    public override async Task<LogOutline?> OpenAsync(CancellationToken cancellationToken)
    {
        var first = await session.ScalarAsync<long>($"select coalesce(min(seq), 1) from {Table}", [], cancellationToken);
        var last = await session.ScalarAsync<long>($"select coalesce(max(seq), 0) from {Table}", [], cancellationToken);
        if (last - first + 1 < LeastRecords || !await session.HasColumnsAsync(cancellationToken))
            return null;
        var sql = $"select array(select seq from {Table} where op = '{TableColumns.Erased}')";
        return new LogOutline(first, [.. await session.ScalarAsync<long[]>(sql, [], cancellationToken)]);
    }

    /// <summary>A cursor lets the caller stop early. A row whose columns were never filled may be anything, so it is read too.</summary>
    public override async IAsyncEnumerable<FoundRecord> FindAsync(
        Lookup lookup, [EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var arguments = new List<object>();
        var cursor = $"found{++_cursors}";
        var query = $"""
            declare {cursor} no scroll cursor with hold for
            select seq, {TableSession.RecordBytes},
                   case when lag(seq) over (order by seq) is distinct from seq - 1
                        then coalesce((select left(right(p.record::text, 66), 64) from {Table} p where p.seq = a.seq - 1), '') end
            from {Table} a where ({ConditionOf(lookup, arguments)}) or at is null order by seq
            """;
        await session.ExecuteAsync(query, [.. arguments], cancellationToken);
        for (var count = Page; count == Page;)
        {
            count = 0;
            await foreach (var (record, row) in session.QueryAsync($"fetch {Page} from {cursor}", [], cancellationToken))
            {
                count++;
                yield return new FoundRecord(record, row.IsDBNull(2) ? null : row.GetString(2));
            }
        }
    }

    public override async Task<string?> FindMismatchAsync(CancellationToken cancellationToken)
    {
        if (!await session.HasColumnsAsync(cancellationToken))
            return null;
        await foreach (var rows in ReadMismatchesAsync(cancellationToken))
        {
            if (rows.Find(row => row.Stored.At is not null) is { Seq: > 0 } wrong)
                return $"{session.Name}:{wrong.Seq}";
        }

        return null;
    }

    public override async Task RebuildAsync(CancellationToken cancellationToken)
    {
        try
        {
            // A statement that waits for the table's lock makes the service wait behind it.
            if (!await session.HasColumnsAsync(cancellationToken))
            {
                var additions = string.Join(", ", TableColumns.Definitions.Select(column => $"add column {column}"));
                await session.ExecuteAsync(
                    $"begin; set local lock_timeout = '10s'; alter table {Table} {additions}; commit", [], cancellationToken);
            }

            await foreach (var rows in ReadMismatchesAsync(cancellationToken))
                await FillAsync(rows, cancellationToken);
            foreach (var (name, definition) in Indexes)
                await CreateAsync(NameOf(session, name), definition, cancellationToken);
            await session.ExecuteAsync($"analyze {Table}", [], cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"The role cannot index {Table}: {e.MessageText}. Run this once as the table's owner.", e);
        }
    }

    /// <summary>The number keeps the names of two tables' indexes apart, however long the tables' own names are.</summary>
    private static string NameOf(TableSession session, string index) => $"cdc_audit_{session.NumberFor("index") >> 31:x8}_{index}";

    private string ConditionOf(Lookup lookup, List<object> arguments)
    {
        List<string> conditions = [lookup.OnlyNotes ? "op in ('gap', 'erasure', 'prune')" : "true"];
        if (lookup.Table is { } table)
            conditions.Add($"table_name = {Argument(table)}");
        if (lookup.Keys?.Select(TableColumns.KeyText).ToArray() is { } texts)
        {
            var keys = Argument(texts);
            conditions.Add($"(key = any({keys}) or old_key = any({keys}) or op = 'truncate')");
        }

        if (lookup.Xid is { } xid)
            conditions.Add($"xid = {Argument((long)xid)}");
        if (lookup.Context.Count > 0)
            conditions.Add($"context @> {Argument(TableColumns.ContextJson(lookup.Context, session.IsUtf8))}::jsonb");
        if (lookup.Since is { } since)
            conditions.Add($"at >= {Argument(since)}");
        if (lookup.Until is { } until)
            conditions.Add($"at <= {Argument(until)}");
        return string.Join(" and ", conditions);

        string Argument(object value)
        {
            arguments.Add(value);
            return $"${arguments.Count}";
        }
    }

    /// <summary>Builds an index without blocking the service. One whose build was cut short is left invalid, and is replaced.</summary>
    private async Task CreateAsync(string index, string definition, CancellationToken cancellationToken)
    {
        var invalid = await session.ScalarAsync<string>(
            """
            select coalesce(min(indexrelid::regclass::text), '') from pg_index join pg_class c on c.oid = indexrelid
            where indrelid = to_regclass($1) and relname = $2 and not indisvalid
            """,
            [Table, index],
            cancellationToken);
        if (invalid.Length > 0)
            await session.ExecuteAsync($"drop index concurrently {invalid}", [], cancellationToken);
        await session.ExecuteAsync($"create index concurrently if not exists {index} on {Table} {definition}", [], cancellationToken);
    }

    /// <summary>Returns, a page at a time, the rows whose columns are not what their records say.</summary>
    private async IAsyncEnumerable<List<Mismatch>> ReadMismatchesAsync([EnumeratorCancellation] CancellationToken cancellationToken)
    {
        var scratch = new ArrayBufferWriter<byte>();
        var sql = $"select seq, {TableSession.RecordBytes}, {TableColumns.Names} from {Table} where seq > $1 order by seq limit {Page}";
        var isUtf8 = session.IsUtf8;
        long last = 0;
        for (var count = Page; count == Page;)
        {
            count = 0;
            var rows = new List<Mismatch>();
            await foreach (var (record, row) in session.QueryAsync(sql, [last], cancellationToken))
            {
                count++;
                last = record.Number;
                var mismatch = new Mismatch(record.Number, TableColumns.Read(row, 2), TableColumns.Of(record.Bytes.Span, scratch, isUtf8));
                if (mismatch.Stored != mismatch.Right)
                    rows.Add(mismatch);
            }

            if (rows.Count > 0)
                yield return rows;
        }
    }

    private Task<int> FillAsync(List<Mismatch> rows, CancellationToken cancellationToken)
    {
        object[] columns =
        [
            rows.Select(row => row.Seq).ToArray(),
            Column(right => right.At!.Value), Column(right => right.Op), Column(right => right.Schema), Column(right => right.Table),
            Column(right => right.Key), Column(right => right.OldKey), Column(right => right.Xid), Column(right => right.Context),
        ];
        return session.ExecuteAsync(
            $"""
            update {Table} a set ({TableColumns.Names})
                = (r.at, r.op, r.schema_name, r.table_name, r.key, r.old_key, r.xid, r.context::jsonb)
            from unnest($1, $2, $3, $4, $5, $6, $7, $8, $9) r (seq, {TableColumns.Names}) where a.seq = r.seq
            """,
            columns,
            cancellationToken);

        T[] Column<T>(Func<TableColumns, T> select) => [.. rows.Select(row => select(row.Right))];
    }

    private sealed record Mismatch(long Seq, TableColumns Stored, TableColumns Right);
}
