using System.Globalization;
using System.Text;
using CdcService.Replication;

namespace CdcService.Testing;

/// <summary>Checks a sink against the contract of <see cref="ISink"/>: durability, order, replay and cancellation. It needs no PostgreSQL.</summary>
public sealed class SinkConformance
{
    private const int Rows = 20;

    private static readonly TimeSpan Deadline = TimeSpan.FromSeconds(60), Outage = TimeSpan.FromSeconds(1);
    private static readonly Column[] Columns = [new(0, "id", 23, new("int4", -1), PgType.BuiltIn("int4")!), new(1, "note", 25, new("text", -1), PgType.Text)];
    private static readonly Table Items = new(1, "public", "items", ReplicaIdentity.Default, Columns, [Columns[0]]);

    private readonly SinkHarness _harness;

    private SinkConformance(SinkHarness harness) => _harness = harness;

    /// <summary>Runs all checks in turn.</summary>
    /// <exception cref="ConformanceException">One has failed.</exception>
    public static async Task RunAsync(SinkHarness harness)
    {
        var suite = new SinkConformance(harness);
        await suite.WithSinkAsync(async (sink, token) =>
        {
            await DeliverAsync(sink, [1], token);
            await suite.RequireAsync(1, "It acknowledged a batch that the destination does not have");
            await DeliverAsync(sink, [2, 3, 4, 5], token);
            await suite.RequireAsync(5, "It does not keep a key's changes in order, or acknowledged them early", isInOrder: true);
        });
        await suite.WithSinkAsync(async (sink, token) =>
        {
            await DeliverAsync(sink, [4, 5, 6], token);
            await suite.RequireAsync(6, "A new sink that is given changes again does not end in the right state");
        });
        if (harness.Break is not null)
            await suite.OutageAsync(harness.Break);
    }

    /// <summary>Each version is a transaction that sets every row's note to it. All are written before any acknowledgement is awaited.</summary>
    private static async Task DeliverAsync(ISink sink, int[] versions, CancellationToken cancellationToken)
    {
        var acknowledgements = new List<Task>();
        foreach (var version in versions)
        {
            var (buffer, changes, lsn) = (new ChangeBuffer(), new PooledList<Change>(), new Lsn((ulong)version * 1000));
            for (var id = 1; id <= Rows; id++)
            {
                buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes($"{id}")));
                buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes($"{version}")));
                buffer.Add(new ChangeRecord(version == 1 ? Operation.Insert : Operation.Update, Items, new Position(lsn, id))
                {
                    After = buffer.Cells.Count - 2,
                    Transaction = new Transaction((uint)version, lsn, DateTime.UtcNow, null),
                });
                changes.Add(new Change(buffer, id - 1) { StartsTransaction = id == 1, EndsTransaction = id == Rows });
            }

            // As in the pipeline, a batch is gone once it is acknowledged.
            var durable = (await sink.WriteAsync(new ChangeBatch(changes, 1, epoch: 1), cancellationToken)).Durable;
            acknowledgements.Add(ReleaseAsync(durable, buffer));
        }

        await Task.WhenAll(acknowledgements).WaitAsync(cancellationToken);

        static async Task ReleaseAsync(Task durable, ChangeBuffer buffer)
        {
            await durable;
            buffer.Release();
        }
    }

    private static async Task InTimeAsync(Task task, string otherwise)
    {
        await task.WaitAsync(Deadline).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        await (task.IsCompleted ? task : throw new ConformanceException(otherwise));
    }

    private async Task WithSinkAsync(Func<ISink, CancellationToken, Task> use)
    {
        using var closing = new CancellationTokenSource();
        var sink = await _harness.Open(closing.Token);
        try
        {
            await InTimeAsync(Task.Run(() => use(sink, closing.Token)), "It did not acknowledge in time.");
        }
        finally
        {
            await closing.CancelAsync();
            await InTimeAsync(Task.Run(() => sink.DisposeAsync().AsTask()), "Disposing it does not end.");
        }
    }

    private async Task OutageAsync(Func<Task<Func<Task>>> breakIt)
    {
        Func<Task>? mend = null;
        try
        {
            await WithSinkAsync(async (sink, token) =>
            {
                await DeliverAsync(sink, [7], token);
                mend = await breakIt();
                using var attempt = CancellationTokenSource.CreateLinkedTokenSource(token);
                var delivery = Task.Run(() => DeliverAsync(sink, [8], attempt.Token), CancellationToken.None);
                await delivery.WaitAsync(Outage, token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
                await attempt.CancelAsync();
                await InTimeAsync(Task.WhenAny(delivery), "A write does not end when its token is cancelled.");
                if (delivery.IsCompletedSuccessfully)
                    throw new ConformanceException("It acknowledged a batch while the destination was broken.");
            });
        }
        finally
        {
            await (mend?.Invoke() ?? Task.CompletedTask);
        }

        await WithSinkAsync(async (sink, token) =>
        {
            await DeliverAsync(sink, [8, 9], token);
            await RequireAsync(9, "After an outage a new sink does not end in the right state");
        });
    }

    private async Task RequireAsync(int version, string otherwise, bool isInOrder = false)
    {
        var notes = (await _harness.Read()).ToLookup(row => row.Id, row => int.Parse(row.Note, CultureInfo.InvariantCulture));
        foreach (var id in Enumerable.Range(1, Rows).Where(id => notes[id].LastOrDefault() != version || (isInOrder && !notes[id].SequenceEqual(notes[id].Order()))))
            throw new ConformanceException($"{otherwise}: the row {id} has the notes [{string.Join(", ", notes[id])}], which should end in {version}.");
    }
}
