using System.Text;
using System.Text.Json.Nodes;
using CdcService.Replication;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>Stores events in a stream. A batch is acknowledged when the server has its events, and then its bookmark.</summary>
internal sealed class JetStreamSink : IBookmarkSink
{
    // While this many batches wait for their bookmarks, new changes gather into larger batches.
    private const int MostBatches = 4;

    private readonly JetStreamClient _client;
    private readonly ProgressStore _progress;
    private readonly MessageMaker _messages;
    private readonly StreamConfig _stream;
    private readonly Queue<Task> _inFlight = [];
    private ChainPublisher _publisher;
    private ulong _endAtOpening;
    private Task _lastBatch = Task.CompletedTask;

    private JetStreamSink(JetStreamClient client, NatsSinkOptions options, INatsJSStream events, INatsJSStream bookmarks)
    {
        _client = client;
        _stream = events.Info.Config;
        _endAtOpening = (ulong)events.Info.State.LastSeq;
        _progress = new ProgressStore(client, events, bookmarks, Streams.BookmarkSubjectOf(options));
        _messages = new MessageMaker(options, _stream, client.Connection.ServerInfo!.MaxPayload);
        _publisher = new ChainPublisher(client, _stream, new StreamTail(_endAtOpening, Progress: null, []));
        CanBeRefilled = options.Refill;
    }

    public bool CanBeRefilled { get; }

    public static async ValueTask<ISink> OpenAsync(NatsSinkOptions options, CancellationToken cancellationToken)
    {
        var client = await JetStreamClient.ConnectAsync(options, cancellationToken);
        try
        {
            var streams = new Streams(client, options);
            var events = await streams.RequireAsync(streams.OfEvents, cancellationToken);
            var bookmarks = await streams.RequireAsync(streams.OfBookmark(events.Info.Config), cancellationToken);
            if (Streams.WhyNotTaken(bookmarks.Info.Config, Streams.BookmarkSubjectOf(options)) is { } problem)
                throw new IOException(problem);
            return new JetStreamSink(client, options, events, bookmarks);
        }
        catch
        {
            await client.DisposeAsync();
            throw;
        }
    }

    public async ValueTask<Bookmark?> ReadBookmarkAsync(History history, IReadOnlyList<Table> tables, CancellationToken cancellationToken)
    {
        var tail = await _progress.ReadAsync(history, cancellationToken);
        _endAtOpening = tail.End;
        _messages.Generation = tail.Progress?.Generation ?? 0;
        _publisher = new ChainPublisher(_client, _stream, tail);
        return tail.Progress?.Bookmark;
    }

    public async ValueTask RecordGapAsync(Bookmark bookmark, string cause, CancellationToken cancellationToken)
    {
        _messages.Generation = _endAtOpening;
        var notice = new JsonObject { ["id"] = bookmark.Last.ToString(), ["op"] = "message", ["prefix"] = "cdc.gap", ["content"] = cause };
        var id = $"gap-{Progress.IdOf(bookmark.Last, 0, _messages.Generation)}";
        var message = new EventMessage(_messages.SubjectOf(null), id, bookmark.ToString(), Encoding.UTF8.GetBytes(notice.ToJsonString()));
        await SendAsync([message], bookmark, cancellationToken);
        await _lastBatch;
    }

    public Task WatchAsync(CancellationToken cancellationToken) => _client.WatchAsync(cancellationToken);

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        while (_inFlight.Count >= MostBatches)
            await _inFlight.Dequeue().WaitAsync(cancellationToken);
        var messages = await _messages.MakeAsync(batch, cancellationToken);
        batch.ThrowIfDeposed();
        await SendAsync(messages, batch.Bookmark, cancellationToken);
        _inFlight.Enqueue(_lastBatch);
        return Acknowledgement.When(_lastBatch);
    }

    public ValueTask DisposeAsync() => _client.DisposeAsync();

    private async Task SendAsync(List<EventMessage> messages, Bookmark bookmark, CancellationToken cancellationToken)
    {
        var stored = await _client.AnswerAsync(_publisher.SendAsync(messages, cancellationToken), cancellationToken);
        _lastBatch = FinishAsync(_lastBatch);

        async Task FinishAsync(Task earlierBatch)
        {
            await earlierBatch;
            var end = await _client.AnswerAsync(stored, cancellationToken);
            await _progress.WriteAsync(new Progress(bookmark, end, _messages.Generation), cancellationToken);
        }
    }
}
