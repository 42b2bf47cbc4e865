using System.Globalization;
using System.Text;
using CdcService.Replication;
using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.Primitives;
using CdcService.Replication.SinkContract;
using CdcService.Replication.Storage;
using CdcService.Replication.Types;

namespace CdcService.Testing;

/// <summary>
/// Checks a sink against the contract of <see cref="ISink"/>: durability, order, replay and cancellation. An
/// <see cref="IBookmarkSink"/> is checked against that contract too. The checks need no PostgreSQL.
/// </summary>
public sealed class SinkConformance
{
    private const int Rows = 20;

    private static readonly TimeSpan Deadline = TimeSpan.FromSeconds(60), Outage = TimeSpan.FromSeconds(1);
    private static readonly Column[] Columns =
    [
        new(0, "id", 23, new("int4", -1), PgType.BuiltIn("int4")!),
        new(1, "note", 25, new("text", -1), PgType.Text),
    ];

    private static readonly Table Items = new(1, "public", "items", ReplicaIdentity.Default, Columns, [Columns[0]]);

    private static readonly History History = new("0123456789abcdef", Source: 42, Epoch: 1, Timeline: 1);

    private readonly SinkHarness _harness;
    private BatchOrigin _origin = new("", History, new Lease { Fence = 1 });

    // The sink that was opened last, without the ResumingSink that wraps it, and the bookmark that it read then.
    private IBookmarkSink? _keeper;
    private Bookmark? _found;

    private SinkConformance(SinkHarness harness) => _harness = harness;

    /// <summary>Runs all checks in turn.</summary>
    /// <exception cref="ConformanceException">One has failed.</exception>
    public static async Task RunAsync(SinkHarness harness)
    {
        var suite = new SinkConformance(harness);
        await suite.WithSinkAsync(async (sink, token) =>
        {
            if (suite._found is not null)
                throw new ConformanceException($"It finds the bookmark \"{suite._found}\" in an empty destination.");
            await suite.DeliverAsync(sink, [1], token);
            await suite.RequireAsync(1, "It acknowledged a batch that the destination does not have");
            await suite.DeliverAsync(sink, [2, 3, 4, 5], token);
            await suite.RequireAsync(5, "It does not keep a key's changes in order, or acknowledged them early", isInOrder: true);
        });
        await suite.WithSinkAsync(async (sink, token) =>
        {
            suite.RequireBookmark(BookmarkOf(5, History), "A new sink does not find the bookmark of the last batch that was acknowledged");
            await suite.DeliverAsync(sink, [4, 5, 6], token);
            await suite.RequireAsync(6, "A new sink that is given changes again does not end in the right state");
        });
        if (harness.Break is not null)
            await suite.OutageAsync(harness.Break);
        if (suite._keeper is not null)
            await suite.GapsAsync();
    }

    private static Bookmark BookmarkOf(int version, History history) => new(history, new Position(LsnOf(version), Rows))
    {
        CommitLsn = LsnOf(version),
        CommittedAt = DateTime.UnixEpoch.AddSeconds(version),
    };

    private static Lsn LsnOf(int version) => new((ulong)version * 1000);

    /// <summary>
    /// Delivers a transaction for each version, which sets every row's note to that version. All are written before any
    /// acknowledgement is awaited.
    /// </summary>
    private async Task DeliverAsync(ISink sink, int[] versions, CancellationToken cancellationToken)
    {
        var acknowledgements = new List<Task>();
        foreach (var version in versions)
        {
            var buffer = new ChangeBuffer();
            var changes = new PooledList<Change>();
            var lsn = LsnOf(version);
            for (var id = 1; id <= Rows; id++)
            {
                buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes($"{id}")));
                buffer.Cells.Add(buffer.Store(Encoding.UTF8.GetBytes($"{version}")));
                buffer.Add(new ChangeRecord(version == 1 ? Operation.Insert : Operation.Update, Items, new Position(lsn, id))
                {
                    After = buffer.Cells.Count - 2,
                    Transaction = new Transaction((uint)version, lsn, BookmarkOf(version, History).CommittedAt, null),
                });
                changes.Add(new Change(buffer, id - 1) { StartsTransaction = id == 1, EndsTransaction = id == Rows });
            }

            // As in the pipeline, a batch's memory is released once the batch is acknowledged.
            var acknowledgement = await sink.WriteAsync(new ChangeBatch(changes, 1, _origin), cancellationToken);
            acknowledgements.Add(ReleaseAsync(acknowledgement.Durable, buffer));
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
        if (!task.IsCompleted)
            throw new ConformanceException(otherwise);
        await task;
    }

    private async Task WithSinkAsync(Func<ISink, CancellationToken, Task> use)
    {
        using var closing = new CancellationTokenSource();
        var sink = await _harness.Open(closing.Token);
        try
        {
            _keeper = sink as IBookmarkSink;
            _found = _keeper is null
                ? null
                : await _keeper.ReadBookmarkAsync(_origin.History, [Items], closing.Token).AsTask().WaitAsync(Deadline);
            if (_found == Bookmark.NotKept)
            {
                _keeper = null;
                _found = null;
            }

            var resumeFrom = _found?.History == _origin.History ? _found : null;
            var resuming = new ResumingSink(sink, resumeFrom, skipsCopies: true);
            await InTimeAsync(Task.Run(() => use(resuming, closing.Token)), "It did not acknowledge in time.");
        }
        finally
        {
            await closing.CancelAsync();
            await InTimeAsync(Task.Run(() => sink.DisposeAsync().AsTask()), "Disposing it does not end.");
        }
    }

    private async Task OutageAsync(Func<Task<Func<Task>>> breakIt)
    {
        Func<Task>? restore = null;
        try
        {
            await WithSinkAsync(async (sink, token) =>
            {
                await DeliverAsync(sink, [7], token);
                restore = await breakIt();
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
            await (restore?.Invoke() ?? Task.CompletedTask);
        }

        await WithSinkAsync(async (sink, token) =>
        {
            await DeliverAsync(sink, [8, 9], token);
            await RequireAsync(9, "After an outage a new sink does not end in the right state");
        });
    }

    /// <summary>
    /// A restored destination must not pass for a current one, and one that has recorded a gap must take changes at lower positions.
    /// </summary>
    private async Task GapsAsync()
    {
        await WithSinkAsync((sink, token) => DeliverAsync(sink, [10], token));
        if (_harness.Backup is { } backUp)
        {
            var restore = await backUp();
            await WithSinkAsync((sink, token) => DeliverAsync(sink, [11], token));
            await restore();
            await WithSinkAsync((_, _) => Task.CompletedTask);
            if (_found != Bookmark.Unknown)
                RequireBookmark(BookmarkOf(10, History), "Its bookmark is not restored with its data, so a restore would go unnoticed");
        }

        _origin = _origin with { History = History with { Epoch = 2, Timeline = 2 } };
        var afterGap = new Bookmark(_origin.History, new Position(new Lsn(1), 0, 1));
        await WithSinkAsync((_, token) => _keeper!.RecordGapAsync(afterGap, "A test of the sink.", token).AsTask());
        await WithSinkAsync(async (sink, token) =>
        {
            RequireBookmark(afterGap, "A new sink does not find the bookmark that was recorded with a gap");
            await DeliverAsync(sink, [2], token);
            await RequireAsync(2, "After a gap it does not take changes at lower positions");
        });
        await WithSinkAsync((_, _) => Task.CompletedTask);
        RequireBookmark(BookmarkOf(2, _origin.History), "After a gap it does not keep the new history's bookmark");
    }

    private void RequireBookmark(Bookmark expected, string otherwise)
    {
        if (_keeper is not null && _found != expected)
            throw new ConformanceException($"{otherwise}: it has \"{_found}\", and should have \"{expected}\".");
    }

    private async Task RequireAsync(int version, string otherwise, bool isInOrder = false)
    {
        var rows = await _harness.Read();
        var notes = rows.ToLookup(row => row.Id, row => int.Parse(row.Note, CultureInfo.InvariantCulture));
        for (var id = 1; id <= Rows; id++)
        {
            var isMisordered = isInOrder && !notes[id].SequenceEqual(notes[id].Order());
            if (notes[id].LastOrDefault() != version || isMisordered)
            {
                throw new ConformanceException(
                    $"{otherwise}: the row {id} has the notes [{string.Join(", ", notes[id])}], which should end in {version}.");
            }
        }
    }
}
