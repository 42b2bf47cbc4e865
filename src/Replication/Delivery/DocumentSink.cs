using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Copying;
using CdcService.Replication.Events;
using CdcService.Replication.Joins;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Primitives;
using CdcService.Replication.State;
using Npgsql;

namespace CdcService.Replication.Delivery;

/// <summary>
/// The outermost wrapper of a sink that takes joined documents. It finds the documents that a batch's changes may have altered,
/// renders them as they are now, and writes them before the batch is acknowledged. Every document of a sink is rendered here, one
/// statement after another, so an older one never follows a newer.
/// </summary>
/// <param name="inner">The sink, in its other wrappers.</param>
/// <param name="documents">The documents that it takes.</param>
/// <param name="source">The database to render them from.</param>
/// <param name="waits">Reports a long wait for a commit to become visible.</param>
/// <param name="held">The destination's position. No document goes before it, so that the bookmark does not move back.</param>
internal sealed class DocumentSink(ISink inner, SinkDocuments documents, SourceOptions source, Waits waits, Position held) : ISink
{
    // If the links of one query lead to more roots than this, they become a job, and the stream goes on.
    private const int MostLinks = 500, MostRoots = 2000;

    // Sequence numbers keep the documents' ids unique across restarts. They are far below those of copied rows, which may
    // already be queued at the same place in the log.
    private static long _sequence = (DateTime.UtcNow - new DateTime(2020, 1, 1, 0, 0, 0, DateTimeKind.Utc)).Ticks;

    private readonly Queue<Task> _inFlight = [];
    private SourceDatabase? _database;
    private Bookmark _written = new(default, default);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        documents.RequireWhole();
        _database ??= await SourceDatabase.ConnectAsync(source, cancellationToken);
        _database.Waits = waits;
        _written = new Bookmark(default, default);

        // A batch may mix the stream's changes, copied rows and the keys of jobs. Each run of one kind is written in its turn.
        for (var start = 0; start < batch.Count;)
        {
            var kind = KindOf(batch[start]);
            var run = batch.Skip(start).TakeWhile(change => KindOf(change) == kind).ToList();
            start += run.Count;
            if (run[0].AsksForDocument)
            {
                await WriteAskedAsync(batch, run, cancellationToken);
                continue;
            }

            await SendAsync(batch, Visible(run), buffer: null, cancellationToken);
            if (kind.IsStreamed)
                await WriteDirtyAsync(batch, run, cancellationToken);
        }

        batch.Substitute = _written;
        return Acknowledgement.When(Task.WhenAll(_inFlight));
    }

    public async ValueTask DisposeAsync()
    {
        await inner.DisposeAsync();
        if (_database is not null)
            await _database.DisposeAsync();
    }

    private static (bool IsStreamed, Table? Asked) KindOf(Change change) =>
        (change.Position.Sequence == 0, change.AsksForDocument ? change.Table : null);

    /// <summary>The changes that the sink takes itself. They get the marks of a transaction's start and end from the hidden ones.</summary>
    private static List<Change> Visible(List<Change> run)
    {
        var visible = new List<Change>();
        var starts = false;
        foreach (var change in run)
        {
            starts |= change.StartsTransaction;
            if (!change.IsOnlyForDocuments)
            {
                visible.Add(change with { StartsTransaction = starts });
                starts = false;
            }
            else if (change.EndsTransaction && !starts && visible.Count > 0)
            {
                visible[^1] = visible[^1] with { EndsTransaction = true };
            }

            starts &= !change.EndsTransaction;
        }

        return visible;
    }

    private async Task WriteDirtyAsync(ChangeBatch batch, List<Change> run, CancellationToken cancellationToken)
    {
        var place = Position.Max(run[^1].Position, held with { Sequence = 0 });
        foreach (var plan in documents.Plans)
        {
            var changes = run.FindAll(change => DirtyLinks.Matters(plan, change));
            if (changes.Count == 0)
                continue;
            var dirty = new DirtyLinks(plan);
            changes.ForEach(dirty.Add);

            // A commit can be decoded before queries see it.
            var xids = changes.Select(change => change.Transaction!.Value.Xid).Distinct();
            var unseen = await Visibility.WaitUnlessAwaitedAsync(_database!, [.. xids], cancellationToken);
            if (unseen.Count > 0)
            {
                throw new IOException(
                    $"{plan.Table} cannot be rendered, because synchronous_standby_names lists cdc, and so the commit waits for this sink. "
                    + "Take cdc out of that list, or give the documents a pipeline with an application_name that is not listed");
            }

            if (dirty.IsTruncated)
            {
                var truncate = new ChangeBuffer();
                truncate.Add(new ChangeRecord(Operation.Truncate, plan.Table, Next()) { Transaction = changes[0].Transaction!.Value });
                await SendAsync(batch, truncate, order: [0], cancellationToken);
            }

            var keys = await RootsOfAsync(dirty, changes[0].Position.Lsn, cancellationToken);
            await RenderAsync(batch, plan, keys, Operation.Update, isRepair: false, _ => Next(), cancellationToken);
        }

        Position Next() => place with { Sequence = Interlocked.Increment(ref _sequence) };
    }

    private async Task<List<string>> RootsOfAsync(DirtyLinks dirty, Lsn cause, CancellationToken cancellationToken)
    {
        var plan = dirty.Plan;
        var roots = dirty.ByNode.GetValueOrDefault(plan.Root) ?? [];
        if (dirty.IsAllDirty)
        {
            documents.Defer(plan, new DocumentJob { Cause = cause });
            return [.. roots];
        }

        foreach (var (node, links) in dirty.ByNode.Where(each => each.Key.Parent is not null))
        {
            foreach (var some in links.Chunk(MostLinks))
            {
                try
                {
                    var condition = plan.Sql.Above(node, some);
                    var found = await DocumentReader.KeysAsync(_database!, plan, condition, after: null, MostRoots + 1, cancellationToken);
                    if (found.Count > MostRoots)
                        documents.Defer(plan, new DocumentJob(node.Index, some) { Cause = cause });
                    else
                        roots.UnionWith(found);
                }
                catch (PostgresException e)
                {
                    if (!await DocumentReader.IsOfStaleLinkAsync(e, _database!, plan, node, some, cancellationToken))
                        throw;
                    documents.Defer(plan, new DocumentJob { Cause = cause });
                }
            }
        }

        return [.. roots];
    }

    /// <summary>Each document takes the position of the key that asked for it, so that a repeat has the same id.</summary>
    private async Task WriteAskedAsync(ChangeBatch batch, List<Change> run, CancellationToken cancellationToken)
    {
        // If the plan was replaced meanwhile, so were its jobs.
        var asked = run[0].Table!;
        var plan = documents.Plans.FirstOrDefault(plan => plan.Name == asked.Name);
        if (plan?.Table.Key.Select(Describe).SequenceEqual(asked.Key.Select(Describe)) != true)
            return;
        var positions = new OrderedDictionary<string, Position>();
        foreach (var change in run)
            positions.TryAdd(RowKey.Of(change.Key!.Value), change.Position);
        var isRepair = run.Exists(change => change.Record.IsRepair);
        await RenderAsync(batch, plan, [.. positions.Keys], Operation.Read, isRepair, PositionOf, cancellationToken);

        Position PositionOf(string key)
        {
            var position = positions[key];
            return position > held ? position : Position.Max(position, held with { Sequence = Interlocked.Increment(ref _sequence) });
        }

        static (string, uint) Describe(Column column) => (column.Name, column.TypeOid);
    }

    /// <summary>Sends a document or a delete for each key, in the order of the keys.</summary>
    private async Task RenderAsync(
        ChangeBatch batch, DocumentPlan plan, List<string> keys, Operation operation, bool isRepair, Func<string, Position> positionOf,
        CancellationToken cancellationToken)
    {
        await foreach (var (part, buffer) in DocumentReader.RenderAsync(_database!, plan, keys, cancellationToken))
        {
            var found = new Dictionary<string, int>(buffer.Count);
            for (var i = 0; i < buffer.Count; i++)
                found[RowKey.Of(new Change(buffer, i).Key!.Value)] = i;
            foreach (ref var record in buffer.Records)
            {
                record = new ChangeRecord(operation, plan.Table, default) { After = record.After, Weight = record.Weight };
                record.IsRepair = isRepair;
            }

            var order = new List<int>(part.Count);
            foreach (var key in part)
            {
                if (!found.Remove(key, out var index))
                {
                    index = buffer.Count;
                    RowKey.AddDelete(buffer, plan.Table, key);
                }

                buffer.Records[index].Position = positionOf(key);
                order.Add(index);
            }

            // A key may have another text than was asked for, and be the same to the sink. So it must follow that text's delete.
            foreach (var index in found.Values)
            {
                buffer.Records[index].Position = positionOf(part[^1]);
                order.Add(index);
            }

            await SendAsync(batch, buffer, order, cancellationToken);
        }
    }

    private async Task SendAsync(ChangeBatch batch, ChangeBuffer buffer, List<int> order, CancellationToken cancellationToken)
    {
        var taken = order
            .Select(index => new Change(buffer, index))
            .Where(change => documents.Sink.Rules.OperationOf(change) is not null && !documents.IsSetAside(change));
        await SendAsync(batch, [.. taken], buffer, cancellationToken);
    }

    /// <summary>At most two parts are unacknowledged, so the next is rendered while the sink writes, and memory stays bounded.</summary>
    private async Task SendAsync(ChangeBatch batch, List<Change> changes, ChangeBuffer? buffer, CancellationToken cancellationToken)
    {
        if (changes.Count == 0)
        {
            buffer?.Release();
            return;
        }

        while (_inFlight.Count >= 2)
            await _inFlight.Dequeue().WaitAsync(cancellationToken);
        var pooled = new PooledList<Change>(changes.Count);
        changes.ForEach(change => pooled.Add(change));
        var part = batch.With(pooled);
        _written = part.Following(_written);
        if (buffer is not null)
            documents.Sending(buffer);
        var acknowledgement = await inner.WriteAsync(part, cancellationToken);
        _inFlight.Enqueue(ReleaseAsync());

        // A sink that failed may still be reading the part, so it is then left to the garbage collector.
        async Task ReleaseAsync()
        {
            await acknowledgement.Durable;
            part.Release();
            if (buffer is not null)
                documents.Acknowledged(buffer);
        }
    }
}
