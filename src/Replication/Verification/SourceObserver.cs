using System.Text.Json;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.Primitives;
using CdcService.Replication.ReadBack;
using CdcService.Shared;
using Npgsql;

namespace CdcService.Replication.Verification;

/// <summary>
/// Records the source's side of a comparison. It scans the source's rows, and it acts as a sink of the stream to learn
/// which of them have changed since a checkpoint.
/// </summary>
internal sealed class SourceObserver(
    ObservationLog observations, IEnumerable<ComparedTable> tables, SinkRules rules, ISinkReader reader) : ISink
{
    private const double ChunkWeight = 16 * 1024 * 1024;

    private readonly Dictionary<uint, ComparedTable> _tables = tables.ToDictionary(table => table.Table.Oid);
    private readonly PooledList<byte> _json = new();

    /// <summary>
    /// Whether to resend a row in flight whose change leaves out an unchanged value. Such a change gives the right row only
    /// if the sink had the row right before it.
    /// </summary>
    public bool ResendsIncomplete { get; init; }

    /// <summary>
    /// Records every row of a table. Each chunk is read in a short transaction of its own, which is safe because a row
    /// that moves from one chunk to another is in flight anyway.
    /// </summary>
    public async Task ScanAsync(SourceDatabase database, ComparedTable table, int rowsPerSecond, CancellationToken cancellationToken)
    {
        var source = table.Source!;
        var copier = new ChunkCopier(database);
        var sizer = new ChunkSizer(rowsPerSecond);
        var rate = new RateLimit(rowsPerSecond);
        try
        {
            foreach (var whole in await copier.MeasureAsync(source.Leaves.Select(leaf => leaf.Oid), cancellationToken))
            {
                var range = whole with { End = 0 };
                while (range.End < whole.End)
                {
                    var size = (long)sizer.SizeOf(source, ChunkWeight);
                    range = range with { Next = range.End, End = Math.Min(whole.End, range.End + size) };
                    var chunk = new Chunk(source, table.Unruled, Where: null, range, Keys: null);
                    var cost = await copier.CopyAsync(chunk, snapshot: null, rows => AddAll(table, rows), cancellationToken);
                    sizer.Learn(chunk, cost);
                    await rate.PayAsync(cost.Rows, cancellationToken);
                }
            }
        }
        catch (TableChangedException)
        {
            table.Skipped = "It was altered or rewritten during the comparison. Verify again.";
        }
        catch (PostgresException e) when (ErrorPolicy.IsLockConflict(e) || !ErrorPolicy.IsTransient(e))
        {
            table.Skipped = ReadAccess.Explain(source, database.Server.Role, e);
        }
    }

    /// <summary>Records every document, in pages of roots that are each read by themselves.</summary>
    public async Task ScanDocumentsAsync(
        SourceDatabase database, ComparedTable table, int rowsPerSecond, CancellationToken cancellationToken)
    {
        const int PageSize = 1000;
        var plan = table.Document!;
        var rate = new RateLimit(rowsPerSecond);
        string? after = null;
        while (await DocumentReader.KeysAsync(database, plan, plan.Sql.Shown(), after, PageSize, cancellationToken) is [.., var last] keys)
        {
            var condition = plan.Sql.Above(plan.Root, keys);
            await DocumentReader.RenderAsync(database, plan, condition, rows => AddAll(table, rows), cancellationToken);
            await rate.PayAsync(keys.Count, cancellationToken);
            after = last;
        }
    }

    /// <summary>Returns a row's key in the form that a comparison uses, which is made from the sink's JSON.</summary>
    public string KeyOf(Table table, Row row)
    {
        using var document = Parse(table, row);
        return RowDigest.KeyOf(table, document.RootElement);
    }

    public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        foreach (var change in batch)
        {
            if (change.Table is null || change.Operation == Operation.Ddl || !_tables.TryGetValue(change.Table.Oid, out var table))
                continue;
            if (ResendsIncomplete && change is { HasUnchanged: true, Key: { } key })
                table.Resend(RowKey.Of(key));
            table.IsAllInFlight |= change.Operation == Operation.Truncate;

            // A row of a table without a key is identified by all its values.
            var hasKey = table.Table.Key.Length > 0;
            var oldIdentity = hasKey ? change.OldKey : change.Before;
            var newIdentity = hasKey ? change.Key : change.After;
            if (oldIdentity is { } oldRow)
                Add(ObservationKind.InFlight, table, oldRow, key: null);
            if (newIdentity is { } newRow)
                Add(ObservationKind.InFlight, table, newRow, key: null);
        }

        return new(Acknowledgement.Now);
    }

    public ValueTask DisposeAsync() => default;

    private JsonDocument Parse(Table table, Row row)
    {
        _json.Clear();
        reader.WriteRow(table, row, _json);
        return JsonValues.Parse(_json.Memory);
    }

    private ValueTask AddAll(ComparedTable table, ChangeBuffer rows)
    {
        var shaped = new ChangeBuffer();
        for (var i = 0; i < rows.Count; i++)
        {
            var change = new Change(rows, i);
            if (rules.OperationOf(change) is not null && rules.Apply(change, shaped) is { After: { } row } read)
                Add(ObservationKind.InSource, table, row, read.Key);
        }

        shaped.Release();
        return default;
    }

    private void Add(ObservationKind kind, ComparedTable table, Row row, Row? key)
    {
        using var document = Parse(table.Table, row);
        observations.Add(new Observation(kind, table.Index, RowDigest.KeyOf(table.Table, document.RootElement))
        {
            Columns = kind == ObservationKind.InSource ? RowDigest.Of(document.RootElement) : [],
            Text = key is { } present ? RowKey.Of(present) : null,
        });
    }
}
