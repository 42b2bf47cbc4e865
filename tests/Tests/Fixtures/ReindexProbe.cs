using CdcService.Replication.Copying;

namespace CdcService.Tests;

/// <summary>Wraps a search sink, and lets a test act at each point of a reindex.</summary>
internal sealed class ReindexProbe(SinkRegistration sink)
{
    /// <summary>The points, in the order in which a reindex passes them.</summary>
    public static readonly string[] Points = ["begun", "copied", "verifying", "swapping", "swapped", "ending", "ended"];

    private (string Point, Func<CancellationToken, Task> Action)? _next;
    private int _swaps;

    /// <summary>Stands in for the sink's own answer to <see cref="IReindexSink.WhyReindexAsync"/>.</summary>
    public Func<Table, string?>? WhyReindex { get; set; }

    /// <summary>The <see cref="RowKey"/>s of the rows that repairs have sent.</summary>
    public List<string> Repaired { get; } = [];

    public int Swaps => _swaps;

    public bool HasBegunToSwap { get; private set; }

    public SinkRegistration Register() => new(sink.Name, async token => new Sink(this, await sink.OpenAsync(token)))
    {
        RequiresKey = true,
        Unchanged = sink.Unchanged,
        Reader = sink.Reader,
        NewIndexReader = id => new Reader(this, sink.NewIndexReader!(id)),
    };

    /// <summary>Runs an action the next time that a point is passed.</summary>
    public void At(string point, Func<CancellationToken, Task> action) => _next = (point, action);

    /// <summary>Freezes the reindex at a point until its pipeline stops, so that it learns no more than one that is killed there.</summary>
    public Task FreezeAt(string point)
    {
        var reached = new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously);
        At(point, token =>
        {
            reached.SetResult();
            return Task.Delay(Timeout.Infinite, token);
        });
        return reached.Task;
    }

    private Task PassAsync(string point, CancellationToken cancellationToken)
    {
        if (_next is not { } next || next.Point != point)
            return Task.CompletedTask;
        _next = null;
        return next.Action(cancellationToken);
    }

    private sealed class Sink(ReindexProbe probe, ISink inner) : IBookmarkSink, IReindexSink
    {
        private IReindexSink Index => (IReindexSink)inner;

        public ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
            ((IBookmarkSink)inner).ReadBookmarkAsync(history, tables, cancellationToken);

        public ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken) =>
            ((IBookmarkSink)inner).RecordGapAsync(bookmark, cause, cancellationToken);

        public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
        {
            var hasCopiedRows = batch.Any(change => change.Operation == Operation.Read);
            probe.Repaired.AddRange(batch.Where(change => change.Record.IsRepair).Select(change => RowKey.Of(change.Key!.Value)));
            var acknowledgement = await inner.WriteAsync(batch, cancellationToken);
            if (hasCopiedRows)
                await probe.PassAsync("copied", cancellationToken);
            return acknowledgement;
        }

        public ValueTask<string?> WhyReindexAsync(Table table, CancellationToken cancellationToken) =>
            probe.WhyReindex is { } why ? new(why(table)) : Index.WhyReindexAsync(table, cancellationToken);

        public async ValueTask<bool> BeginReindexAsync(long id, CancellationToken cancellationToken)
        {
            var isNew = await Index.BeginReindexAsync(id, cancellationToken);
            await probe.PassAsync("begun", cancellationToken);
            return isNew;
        }

        public async ValueTask SwapAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken)
        {
            await probe.PassAsync("swapping", cancellationToken);
            probe.HasBegunToSwap = true;
            await Index.SwapAsync(tables, cancellationToken);
            Interlocked.Increment(ref probe._swaps);
            await probe.PassAsync("swapped", cancellationToken);
        }

        public async ValueTask EndReindexAsync(CancellationToken cancellationToken)
        {
            await probe.PassAsync("ending", cancellationToken);
            await Index.EndReindexAsync(cancellationToken);
            await probe.PassAsync("ended", cancellationToken);
        }

        public ValueTask DisposeAsync() => inner.DisposeAsync();
    }

    private sealed class Reader(ReindexProbe probe, ISinkReader inner) : ISinkReader
    {
        public bool OwnsDestination => inner.OwnsDestination;

        public Task PrepareAsync(IReadOnlyList<Table> tables, CancellationToken cancellationToken) =>
            inner.PrepareAsync(tables, cancellationToken);

        public async Task ReadAsync(IReadOnlyList<Table> tables, SinkContents contents, CancellationToken cancellationToken)
        {
            await probe.PassAsync("verifying", cancellationToken);
            await inner.ReadAsync(tables, contents, cancellationToken);
        }

        public void WriteRow(Table table, Row row, System.Buffers.IBufferWriter<byte> output) => inner.WriteRow(table, row, output);
    }
}
