using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Fills in unchanged values from the source before a sink gets them. A value may be newer than its event, so it is taken
/// only from a row that passes the sink's filters as it is now. Otherwise, and if the row is gone, it stays unchanged.
/// </summary>
/// <param name="inner">The sink, behind its rules.</param>
/// <param name="sink">Says which changes need their values.</param>
/// <param name="source">Where the values are.</param>
/// <param name="waits">Is told of a long wait for them.</param>
/// <param name="rowFilterOf">Gives a table's row filter in the publication.</param>
internal sealed class CompletingSink(ISink inner, SinkRegistration sink, SourceOptions source, Waits waits, Func<Table, string?> rowFilterOf) : ISink
{
    private const int MostRows = 500;
    private const long LargestWeight = 16 * 1024 * 1024;

    private SourceDatabase? _database;
    private int _rowsAtOnce = MostRows;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (!HasIncomplete(batch))
            return await inner.WriteAsync(batch, cancellationToken);

        _database ??= await SourceDatabase.ConnectAsync(source, cancellationToken);
        _database.Waits = waits;
        await Visibility.WaitForAsync(_database, [.. batch.Where(IsIncomplete).Select(change => change.Transaction!.Value.Xid).Distinct()], cancellationToken);

        // Each part is acknowledged before the next is fetched, which bounds the memory whatever the values' size.
        for (var start = 0; start < batch.Count;)
        {
            var incomplete = 0;
            var part = batch.Skip(start).TakeWhile(change => !IsIncomplete(change) || ++incomplete <= _rowsAtOnce).ToList();
            var (fetched, buffer) = (new ChangeBuffer(), new ChangeBuffer());
            try
            {
                var completed = batch.With(Complete(part, await FetchAsync(part.FindAll(IsIncomplete), fetched, cancellationToken), buffer));
                await (await inner.WriteAsync(completed, cancellationToken)).Durable.WaitAsync(cancellationToken);
                completed.Release();
                start += part.Count;
                _rowsAtOnce = Math.Min(MostRows, buffer.Weight < LargestWeight / 2 ? _rowsAtOnce * 2 : _rowsAtOnce);
            }
            catch (ChunkTooLargeException)
            {
                _rowsAtOnce = Math.Max(1, Math.Min(_rowsAtOnce, incomplete) / 4);
            }

            // After a failure the sink may still be reading them, so then they are left to the garbage collector.
            fetched.Release();
            buffer.Release();
        }

        return Acknowledgement.Now;
    }

    public async ValueTask DisposeAsync()
    {
        await inner.DisposeAsync();
        await (_database?.DisposeAsync() ?? default);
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

    /// <summary>For a sink that keeps history, a row is fetched only to decide a condition on an unchanged value.</summary>
    private bool IsIncomplete(Change change) =>
        change.HasUnchanged && sink.NeedsWholeRow(change) && (!sink.KeepsHistory || sink.Rules.For(change.Table) is { } rules && rules.Test(change.After!.Value) is null);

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

            if (buffer.Weight > LargestWeight && _rowsAtOnce > 1)
                throw new ChunkTooLargeException();
        }

        return changes;
    }

    private async Task<Dictionary<(Table, string), Row>> FetchAsync(List<Change> changes, ChangeBuffer buffer, CancellationToken cancellationToken)
    {
        var fetched = new Dictionary<(Table, string), Row>();
        foreach (var same in changes.GroupBy(change => change.Table!))
        {
            var table = same.Key;
            var wanted = same.SelectMany(change => change.After!.Value).Where(value => value.Kind == ValueKind.Unchanged).Select(value => value.Column).Union(table.Key).ToHashSet();
            var rules = sink.Rules.For(table);
            wanted.UnionWith(table.AllColumns.Where(column => rules?.Tests(column) == true));
            await using var connection = await _database!.OpenAsync(cancellationToken);

            // The table may have been renamed since. A column that is gone or has another type cannot be read as the event has it.
            var now = await connection.QueryAsync(
                """
                select case relkind when 'p' then '' else 'only ' end || format('%s.%I', relnamespace::regnamespace, relname), attname::text, atttypid
                from pg_class join pg_attribute on attrelid = oid where oid = $1
                """,
                [table.Oid], row => (From: row.GetString(0), Name: row.GetString(1), Type: row.GetOid(2)), cancellationToken);
            wanted.RemoveWhere(column => !now.Exists(current => (current.Name, current.Type) == (column.Name, column.TypeOid)));
            if (!wanted.IsSupersetOf(table.Key))
                continue;

            var columns = string.Join(", ", table.AllColumns.Select(column => wanted.Contains(column) ? Sql.Identifier(column.Name) : "null"));
            var first = buffer.Count;
            var isPartitioned = !now[0].From.StartsWith("only ", StringComparison.Ordinal);
            foreach (var keys in same.Select(change => RowKey.Of(change.Key!.Value)).Distinct().Chunk(isPartitioned ? PartitionTree.MostLocked : MostRows))
            {
                var query = $"select {columns} from {now[0].From} where {RowKey.Condition(table, keys)} and ({rowFilterOf(table) ?? "true"})";
                await ReadAsync(connection, query, table, buffer, cancellationToken);
            }

            foreach (var row in Enumerable.Range(first, buffer.Count - first).Select(index => new Change(buffer, index)))
            {
                var values = row.After!.Value.Only([.. table.AllColumns.Where(wanted.Contains)]);
                if (rules is null || rules.Test(values) == true)
                    fetched[(table, RowKey.Of(row.Key!.Value))] = values;
            }
        }

        return fetched;
    }

    private async Task ReadAsync(NpgsqlConnection connection, string query, Table table, ChangeBuffer buffer, CancellationToken cancellationToken)
    {
        try
        {
            await CopyReader.ReadAsync(connection, query, table, rows =>
            {
                for (var i = 0; i < rows.Count; i++)
                    buffer.AddCopy(rows, i);
                return buffer.Weight > LargestWeight && _rowsAtOnce > 1 ? throw new ChunkTooLargeException() : default;
            }, cancellationToken);
        }
        catch (PostgresException e) when (e.SqlState == PostgresErrorCodes.InsufficientPrivilege)
        {
            throw new IOException(ReadAccess.Explain(new TableName(table.Schema, table.Name), [], _database!.Server.Role, e), e);
        }
    }
}
