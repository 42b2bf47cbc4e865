using Npgsql;

namespace CdcService.Replication;

/// <summary>Fills in unchanged values from the source before a sink gets them. A value may be newer than its event; one whose row is gone stays unchanged.</summary>
internal sealed class CompletingSink(ISink inner, string connection, Func<Change, bool> isWanted) : ISink
{
    private const int MostRows = 500;
    private const long LargestWeight = 16 * 1024 * 1024;

    private SourceDatabase? _database;
    private int _rowsAtOnce = MostRows;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (!batch.Any(IsIncomplete))
            return await inner.WriteAsync(batch, cancellationToken);

        _database ??= await SourceDatabase.ConnectAsync(connection, cancellationToken);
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

    private bool IsIncomplete(Change change) => change.HasUnchanged && change.Key is not null && isWanted(change);

    private PooledList<Change> Complete(List<Change> part, Dictionary<(Table, string), Row> fetched, ChangeBuffer buffer)
    {
        var changes = new PooledList<Change>();
        foreach (var change in part)
        {
            var isKnown = IsIncomplete(change) && fetched.ContainsKey((change.Table!, RowKey.Of(change.Key!.Value)));
            changes.Add(isKnown ? change.CompletedFrom(fetched[(change.Table!, RowKey.Of(change.Key!.Value))], buffer) : change);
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
            var query = $"select {columns} from {now[0].From} where {RowKey.Condition(table, same.Select(change => RowKey.Of(change.Key!.Value)).Distinct())}";
            var first = buffer.Count;
            await ReadAsync(connection, query, table, buffer, cancellationToken);
            foreach (var row in Enumerable.Range(first, buffer.Count - first).Select(index => new Change(buffer, index)))
                fetched[(table, RowKey.Of(row.Key!.Value))] = row.After!.Value.Only([.. table.AllColumns.Where(wanted.Contains)]);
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
            throw new IOException(ReadAccess.Explain(table.ToString(), Sql.Identifier(table.Schema, table.Name), _database!.Server.Role, e), e);
        }
    }
}
