using System.Text;
using System.Threading.Channels;
using CdcService.Replication;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Postgres;

/// <summary>
/// Keeps a copy of the tables in another PostgreSQL. Batches wait while the target commits, and those that have gathered by then
/// go into its next transaction. So a backlog is applied in large statements, and a lone change at once.
/// </summary>
internal sealed class PostgresSink(ReplicaSettings settings, Database target, CancellationTokenSource closing) : IBookmarkSink, ITableSink
{
    private static readonly TimeSpan ClosingTime = TimeSpan.FromSeconds(2);

    // A null only wakes the writer, to look at the expected tables.
    private readonly Channel<Waiting?> _queue = Channel.CreateUnbounded<Waiting?>();
    private readonly EnumWitness _enums = new();
    private IReadOnlyList<Table>? _expected;
    private Replica? _replica;
    private Task _writing = Task.CompletedTask;

    public static SinkRegistration Register(string name, Func<string> connection, SourceOptions source, ILogger logger)
    {
        ReplicaSettings? settings = null;
        var sink = new SinkRegistration(name, token => OpenAsync(settings!, token))
        {
            WhyRefused = WhyRefused,
            KeepsGoneTables = true,
            SharesTables = true,
            Reader = new TargetReader(connection, source),
            Check = token => TargetCheckup.ReachAsync(connection(), token),
            Examine = (checkup, token) => TargetCheckup.ExamineAsync(settings!, checkup, token),
        };
        sink.Rules.SkippedOperations.Add(Operation.Message);
        settings = new ReplicaSettings(name, connection, source, sink.Rules, new ReplicaLog(name, logger));
        return sink;
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        await using var link = cancellationToken.Register(closing.Cancel);
        _replica = await Replica.OpenAsync(settings, target, history);
        return await _replica.InspectAsync(tables);
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        await using var link = cancellationToken.Register(closing.Cancel);
        await _replica!.RestartAsync(bookmark);
    }

    public void Expect(IReadOnlyList<Table> tables)
    {
        Volatile.Write(ref _expected, tables);
        Enqueue(null);
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        _enums.ShowLabels(batch);
        var waiting = new Waiting(batch, batch.Bookmark, new TaskCompletionSource(TaskCreationOptions.RunContinuationsAsynchronously));

        // The queue is closed only by a failure, which this then throws.
        if (!Enqueue(waiting))
            await _queue.Reader.Completion;
        return Acknowledgement.When(waiting.Committed.Task);
    }

    public async ValueTask DisposeAsync()
    {
        await closing.CancelAsync();
        Task writing;
        lock (_queue)
        {
            _queue.Writer.TryComplete(new ObjectDisposedException(nameof(PostgresSink)));
            writing = _writing;
        }

        // The end of a COPY cannot be cancelled, and may wait for a lock. The connection is then closed when that is over, or
        // when the next writer ends its session. Nothing is committed meanwhile, since every other statement takes the token.
        await CloseAsync().WaitAsync(ClosingTime).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);

        async Task CloseAsync()
        {
            await writing;
            await target.DisposeAsync();
        }
    }

    private static async ValueTask<ISink> OpenAsync(ReplicaSettings settings, CancellationToken cancellationToken)
    {
        var connection = await SinkDatabase.ConnectAsync(settings.Connection(), cancellationToken);
        var closing = new CancellationTokenSource();
        return new PostgresSink(settings, new Database(connection, closing.Token), closing);
    }

    private static string? WhyRefused(Table table)
    {
        if (table.IsDocument)
            return "It copies tables, and a joined document is none. List the document's tables instead.";
        if (table.MergesRows)
            return $"Its rules hide the key of {table}, so rows would be merged. Keep the key's columns, or mask them with a hash.";
        var tooLong = table.Columns.FirstOrDefault(column => Encoding.UTF8.GetByteCount(column.Name) is 0 or > Sql.LongestName);
        return tooLong is null ? null : $"The column \"{tooLong}\" of {table} needs a name of 1 to {Sql.LongestName} bytes. Rename it.";
    }

    /// <summary>The writer starts with the first item, since the connection is in use for the bookmark until then.</summary>
    private bool Enqueue(Waiting? item)
    {
        lock (_queue)
        {
            if (!_queue.Writer.TryWrite(item))
                return false;
            if (_writing.IsCompleted)
                _writing = Task.Run(WriteAllAsync);
            return true;
        }
    }

    private async Task WriteAllAsync()
    {
        var group = new List<Waiting>();
        var lastSize = 0;
        try
        {
            while (await _queue.Reader.WaitToReadAsync(closing.Token))
            {
                // In a backlog, the last group and the waiting batches together fill the pipeline's buffer. A group takes at most
                // half of that, so that the source can be read into the other half while the group is applied.
                TakeWaiting(group, most: (lastSize + _queue.Reader.Count + 1) / 2);
                lastSize = group.Count;
                if (group.Count > 0)
                    await _replica!.CommitAsync(group.ConvertAll(waiting => waiting.Batch), group[^1].Bookmark);
                group.ForEach(waiting => waiting.Committed.SetResult());
                group.Clear();
                if (Interlocked.Exchange(ref _expected, null) is { } tables)
                    await _replica!.TryPrepareAsync(tables);
            }
        }
        catch (Exception e)
        {
            _queue.Writer.TryComplete(e);
            TakeWaiting(group, most: int.MaxValue);
            group.ForEach(waiting => waiting.Committed.SetException(e));
        }
    }

    private void TakeWaiting(List<Waiting> group, int most)
    {
        while (group.Count < most && _queue.Reader.TryRead(out var item))
        {
            if (item is not null)
                group.Add(item);
        }
    }

    private sealed record Waiting(ChangeBatch Batch, Bookmark Bookmark, TaskCompletionSource Committed);
}
