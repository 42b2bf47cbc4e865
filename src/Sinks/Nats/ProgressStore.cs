using System.Text;
using CdcService.Replication;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>
/// Finds out how far a stream has come. Each event carries its bookmark, so the last one tells exactly. But events expire or are
/// consumed, so after each batch the bookmark is also stored in a stream of its own.
/// </summary>
internal sealed class ProgressStore(JetStreamClient client, INatsJSStream events, INatsJSStream bookmarks, string subject)
{
    // This many messages of other publishers may follow the sink's last event.
    private const ulong MostForeign = 100;

    private const int ReadAtOnce = 32;

    private ulong _lastSequence = (ulong)bookmarks.Info.State.LastSeq;

    /// <summary>Reads what the stream ends with now.</summary>
    /// <param name="history">The pipeline's history, or null to accept that of any pipeline.</param>
    /// <param name="cancellationToken">Cancels reading.</param>
    public async Task<StreamTail> ReadAsync(History? history, CancellationToken cancellationToken)
    {
        // Another instance may still be writing. If the stream's end were read first, the record could lie past it, as after a loss.
        var record = await GetAsync(bookmarks, new StreamMsgGetRequest { LastBySubj = subject }, cancellationToken);
        var stored = record is null ? null : Progress.Parse(Encoding.UTF8.GetString(record.Data.Span));
        _lastSequence = record?.Seq ?? _lastSequence;
        var end = await client.AnswerAsync(EndAsync(cancellationToken), cancellationToken);
        if (stored?.Sequence > end)
            return new StreamTail(end, end == 0 ? null : stored with { Bookmark = Bookmark.Unknown }, []);
        var unbookmarked = new Dictionary<string, ulong>();
        var found = await LastEventAsync(after: stored?.Sequence ?? 0, end, unbookmarked, cancellationToken) ?? stored;
        if (history is { } own && found?.Bookmark is { } bookmark && bookmark != Bookmark.Unknown && IsForeign(bookmark.History, own))
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The stream {events.Info.Config.Name} is another pipeline's. Give this sink another stream and subject or, "
                + $"if that pipeline is gone, delete the streams {events.Info.Config.Name} and {bookmarks.Info.Config.Name}.");
        }

        if (events.Info.Config.NumReplicas > 1 && found is not null && await MayHaveHoleAsync(stored, found.Sequence, cancellationToken))
            found = stored;
        return new StreamTail(end, found, unbookmarked);

        static bool IsForeign(History other, History own) => other.Source != own.Source && other.Pipeline != own.Pipeline;
    }

    /// <summary>Makes one write at a time. It fails if another instance has written since.</summary>
    public async Task WriteAsync(Progress progress, CancellationToken cancellationToken)
    {
        _lastSequence = await client.AnswerAsync(PublishAsync(), cancellationToken);

        async Task<ulong> PublishAsync()
        {
            var condition = new NatsJSPubOpts { ExpectedLastSequence = _lastSequence, RetryAttempts = 1 };
            var answer = await client.JetStream.PublishAsync(
                subject, progress.ToString(), opts: condition, cancellationToken: cancellationToken);
            answer.EnsureSuccess();
            return answer.Seq;
        }
    }

    /// <summary>The server gives a stored message's headers as they are on the wire, in base64.</summary>
    private static string? HeaderOf(StoredMessage message, string name) => Encoding.UTF8
        .GetString(Convert.FromBase64String(message.Hdrs ?? ""))
        .Split("\r\n")
        .Select(line => line.Split(':', 2))
        .FirstOrDefault(header => header.Length == 2 && header[0] == name)?[1]
        .Trim();

    private async Task<ulong> EndAsync(CancellationToken cancellationToken)
    {
        await events.RefreshAsync(cancellationToken);
        return (ulong)events.Info.State.LastSeq;
    }

    /// <summary>
    /// In a chain of sequence numbers, another publisher's message can take an event's place, and the events after it are stored all
    /// the same. So the messages that no record vouches for are checked, each against the one before it.
    /// </summary>
    private async Task<bool> MayHaveHoleAsync(Progress? stored, ulong last, CancellationToken cancellationToken)
    {
        var count = (int)Math.Min(last - (stored?.Sequence ?? 0), ChainPublisher.MostInFlight + 1);
        var requests = Enumerable.Range(0, count).Select(back => new StreamMsgGetRequest { Seq = last - (ulong)back });
        string? expectedId = null;
        foreach (var some in requests.Chunk(ReadAtOnce))
        {
            foreach (var message in await Task.WhenAll(some.Select(request => GetAsync(events, request, cancellationToken))))
            {
                // Without a record to go back to, the events that are left are all there is to go by.
                if (message is null)
                    return stored is not null;
                if (expectedId is not null && HeaderOf(message, EventMessage.IdHeader) != expectedId)
                    return true;
                expectedId = HeaderOf(message, EventMessage.PreviousHeader);
            }
        }

        return false;
    }

    private async Task<Progress?> LastEventAsync(
        ulong after, ulong end, Dictionary<string, ulong> unbookmarked, CancellationToken cancellationToken)
    {
        for (var sequence = end; sequence > after && end - sequence <= MostForeign; sequence--)
        {
            var message = await GetAsync(events, new StreamMsgGetRequest { Seq = sequence }, cancellationToken);
            if (message is null)
                return null;
            var id = HeaderOf(message, EventMessage.IdHeader) ?? "";
            if (HeaderOf(message, EventMessage.BookmarkHeader) is { } bookmark)
                return new Progress(Bookmark.Parse(bookmark), sequence, Progress.GenerationIn(id));
            unbookmarked.TryAdd(ChainPublisher.FirstIdOf(id), sequence);
        }

        return null;
    }

    private async Task<StoredMessage?> GetAsync(INatsJSStream stream, StreamMsgGetRequest request, CancellationToken cancellationToken)
    {
        var answer = await client.FindAsync(stream.GetAsync(request, cancellationToken).AsTask(), cancellationToken);
        return answer?.Message;
    }
}
