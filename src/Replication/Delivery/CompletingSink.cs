using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Fetches the unchanged (TOASTed) values that the stream leaves out, and fills them in before a sink gets the changes.
/// A fetched value may be newer than its event, so it is taken only from a row that passes the sink's filters as the row
/// is now. If the row does not pass, or is gone, the value stays marked as unchanged.
/// </summary>
/// <param name="inner">The sink, wrapped in its rules.</param>
/// <param name="sink">Says which changes need their values.</param>
/// <param name="source">The database to fetch the values from.</param>
/// <param name="waits">Reports a long wait for the values.</param>
/// <param name="rowFilterOf">Gives a table's row filter in the publication.</param>
internal sealed class CompletingSink(
    ISink inner, SinkRegistration sink, SourceOptions source, Waits waits, Func<Table, string?> rowFilterOf) : ISink
{
    private const int MostRows = 500;
    private const long LargestWeight = 16 * 1024 * 1024;

    private SourceDatabase? _database;
    private int _rowsAtOnce = MostRows;

    // The batch's transactions that queries cannot see until it is acknowledged. Nothing is fetched for them.
    private HashSet<uint> _unseen = [];

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        _unseen.Clear();
        if (!HasIncomplete(batch))
            return await inner.WriteAsync(batch, cancellationToken);

        _database ??= await SourceDatabase.ConnectAsync(source, cancellationToken);
        _database.Waits = waits;

        // A commit can be decoded before queries see it, and a fetch at that point would read the older values.
        var xids = batch
            .Where(IsIncomplete)
            .Select(change => change.Transaction!.Value.Xid)
            .Distinct();
        var unseen = await Visibility.WaitUnlessAwaitedAsync(_database, [.. xids], cancellationToken);
        foreach (var change in batch.Where(change => IsIncomplete(change) && unseen.Contains(change.Transaction!.Value.Xid)))
            RequireSafeUnfetched(change);
        _unseen = unseen;

        // Each part is acknowledged before the next is fetched, which bounds the memory whatever the values' size.
        for (var start = 0; start < batch.Count;)
        {
            var incomplete = 0;
            var part = batch
                .Skip(start)
                .TakeWhile(change => !IsIncomplete(change) || ++incomplete <= _rowsAtOnce)
                .ToList();
            var fetched = new ChangeBuffer();
            var buffer = new ChangeBuffer();
            try
            {
                var rows = await FetchAsync(part.FindAll(IsIncomplete), fetched, cancellationToken);
                var completed = batch.With(Complete(part, rows, buffer));
                var acknowledgement = await inner.WriteAsync(completed, cancellationToken);
                await acknowledgement.Durable.WaitAsync(cancellationToken);
                completed.Release();
                start += part.Count;
                if (buffer.Weight < LargestWeight / 2)
                    _rowsAtOnce = Math.Min(MostRows, _rowsAtOnce * 2);
            }
            catch (ChunkTooLargeException)
            {
                // The values took too much memory, so the same changes are tried again in smaller parts.
                _rowsAtOnce = Math.Max(1, Math.Min(_rowsAtOnce, incomplete) / 4);
            }

            // This is not in a finally block: a sink that failed may still be reading the buffers, so they are then left
            // to the garbage collector.
            fetched.Release();
            buffer.Release();
        }

        return Acknowledgement.Now;
    }

    public async ValueTask DisposeAsync()
    {
        await inner.DisposeAsync();
        if (_database is not null)
            await _database.DisposeAsync();
    }

    private bool HasIncomplete(ChangeBatch batch)
    {
        for (var i = 0; i < batch.Count; i++)
        {
            if (IsIncomplete(batch[i]))
                return true;
        }

        return false;
    }

    /// <summary>
    /// Whether a change's row must be fetched. For a sink that keeps history, it is fetched only to decide a condition
    /// on an unchanged value.
    /// </summary>
    private bool IsIncomplete(Change change)
    {
        if (!change.HasUnchanged || !sink.NeedsWholeRow(change))
            return false;
        if (change.Transaction is { } transaction && _unseen.Contains(transaction.Xid))
            return false;
        if (!sink.KeepsHistory)
            return true;
        return sink.Rules.For(change.Table) is { } rules && rules.Test(change.After!.Value) is null;
    }

    /// <summary>
    /// A change can go on without its unchanged values if the sink is to lose the row, or has had it and can do without them. If the
    /// row may be new to the sink, or a condition cannot be decided, the sink is retried until the values can be fetched.
    /// </summary>
    private void RequireSafeUnfetched(Change change)
    {
        var rules = sink.Rules.For(change.Table);
        var passes = rules is null ? true : rules.Test(change.After!.Value);
        var hadRow = change.Operation == Operation.Update && (rules is null || rules.Test((change.Before ?? change.Key)!.Value) == true);
        var insists = sink.AsksToFetch(change) && !sink.FetchIsOptional;
        if (passes == false || (passes == true && hadRow && !insists))
            return;
        throw new IOException(
            $"the values that an update of {change.Table} left unchanged are needed. They cannot be fetched, because "
            + "synchronous_standby_names lists cdc, and so the commit waits for this sink. Take cdc out of that list. "
            + "To list it again, first give the table REPLICA IDENTITY FULL");
    }

    private PooledList<Change> Complete(List<Change> part, Dictionary<(Table, string), Row> fetched, ChangeBuffer buffer)
    {
        var changes = new PooledList<Change>();
        foreach (var change in part)
        {
            if (!IsIncomplete(change) || !fetched.TryGetValue((change.Table!, RowKey.Of(change.Key!.Value)), out var row))
            {
                changes.Add(change);
            }
            else if (sink.KeepsHistory)
            {
                changes.Add(change.CopyTo(buffer));
                buffer.Records[^1].PassesByFetch = true;
            }
            else
            {
                changes.Add(change.CompletedFrom(row, buffer));
            }

            ThrowIfTooLarge(buffer);
        }

        return changes;
    }

    /// <summary>Reads the current rows of some changes. Returns those that pass the sink's filters, by table and key.</summary>
    private async Task<Dictionary<(Table, string), Row>> FetchAsync(
        List<Change> changes, ChangeBuffer buffer, CancellationToken cancellationToken)
    {
        var fetched = new Dictionary<(Table, string), Row>();
        foreach (var same in changes.GroupBy(change => change.Table!))
        {
            var table = same.Key;
            var wanted = same
                .SelectMany(change => change.After!.Value)
                .Where(value => value.Kind == ValueKind.Unchanged)
                .Select(value => value.Column)
                .Union(table.Key)
                .ToHashSet();
            var rules = sink.Rules.For(table);
            wanted.UnionWith(table.AllColumns.Where(column => rules?.Tests(column) == true));
            await using var connection = await _database!.OpenAsync(cancellationToken);

            // The table may have been renamed since. A column that is gone or has another type cannot be read as the event has it.
            var now = await connection.QueryAsync(
                """
                select case relkind when 'p' then '' else 'only ' end || format('%s.%I', relnamespace::regnamespace, relname),
                    attname::text, atttypid
                from pg_class join pg_attribute on attrelid = oid where oid = $1
                """,
                [table.Oid],
                row => (From: row.GetString(0), Name: row.GetString(1), Type: row.GetOid(2)),
                cancellationToken);
            wanted.RemoveWhere(column => !now.Exists(current => current.Name == column.Name && current.Type == column.TypeOid));
            if (!wanted.IsSupersetOf(table.Key))
                continue;

            var selected = table.AllColumns.Select(column => wanted.Contains(column) ? Sql.Identifier(column.Name) : "null");
            var columns = string.Join(", ", selected);
            var first = buffer.Count;
            var from = now[0].From;
            var isPartitioned = !from.StartsWith("only ", StringComparison.Ordinal);
            var keyChunks = same
                .Select(change => RowKey.Of(change.Key!.Value))
                .Distinct()
                .Chunk(isPartitioned ? PartitionTree.MostLocked : MostRows);
            foreach (var keys in keyChunks)
            {
                var query = $"select {columns} from {from} where {RowKey.Condition(table, keys)} and ({rowFilterOf(table) ?? "true"})";
                await ReadAsync(connection, query, table, buffer, cancellationToken);
            }

            for (var i = first; i < buffer.Count; i++)
            {
                var row = new Change(buffer, i);
                var values = row.After!.Value.Only([.. table.AllColumns.Where(wanted.Contains)]);
                if (rules is null || rules.Test(values) == true)
                    fetched[(table, RowKey.Of(row.Key!.Value))] = values;
            }
        }

        return fetched;
    }

    private async Task ReadAsync(
        NpgsqlConnection connection, string query, Table table, ChangeBuffer buffer, CancellationToken cancellationToken)
    {
        try
        {
            await CopyReader.ReadAsync(connection, query, table, rows =>
            {
                for (var i = 0; i < rows.Count; i++)
                    buffer.AddCopy(rows, i);
                ThrowIfTooLarge(buffer);
                return default;
            }, cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            var name = new TableName(table.Schema, table.Name);
            throw new IOException(ReadAccess.Explain(name, [], _database!.Server.Role, e), e);
        }
    }

    /// <summary>Gives up on a part that takes too much memory, unless it is a single row and so cannot be made smaller.</summary>
    private void ThrowIfTooLarge(ChangeBuffer buffer)
    {
        if (buffer.Weight > LargestWeight && _rowsAtOnce > 1)
            throw new ChunkTooLargeException();
    }
}
