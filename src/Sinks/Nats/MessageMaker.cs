using CdcService.Replication;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>Turns batches into messages.</summary>
/// <param name="options">The sink's settings.</param>
/// <param name="stream">The stream's settings.</param>
/// <param name="largestPayload">The server's limit for a message with its headers.</param>
internal sealed class MessageMaker(NatsSinkOptions options, StreamConfig stream, long largestPayload)
{
    private readonly Subjects _subjects = new(options);
    private readonly HashSet<string> _taken = [];
    private readonly long _largest = stream.MaxMsgSize > 0 ? Math.Min(stream.MaxMsgSize, largestPayload) : largestPayload;
    private Position _lastPosition;
    private int _atLastPosition;

    /// <summary>See <see cref="Progress.Generation"/>.</summary>
    public ulong Generation { get; set; }

    /// <summary>An event that is too large becomes a dead letter, if the sink has those.</summary>
    public async Task<List<EventMessage>> MakeAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var messages = new List<EventMessage>(batch.Count);
        Bookmark? bookmark = null;
        for (var i = 0; i < batch.Count; i++)
        {
            var change = batch[i];

            // For a copied row, BookmarkAfter would search all the changes before it for a transaction.
            var isCopied = change.Transaction is null && change.Position.Sequence != 0;
            bookmark = isCopied && bookmark is not null ? bookmark with { Last = change.Position } : batch.BookmarkAfter(i + 1);
            var endsPosition = i == batch.Count - 1 || batch[i + 1].Position != change.Position;
            if (TryAdd(change, endsPosition ? bookmark : null, messages) is not { } refusal)
                continue;
            if (!await batch.TrySetAsideAsync(change, refusal, cancellationToken))
                throw refusal;
        }

        return messages;
    }

    public string SubjectOf(Table? table)
    {
        var subject = _subjects.Of(table);
        if (_taken.Add(subject) && Streams.WhyNotTaken(stream, subject) is { } problem)
            throw new IOException(problem);
        return subject;
    }

    /// <summary>A format may make no event of a change, or several, one a line. Either all are added, or the refusal is returned.</summary>
    private SinkException? TryAdd(Change change, Bookmark? bookmark, List<EventMessage> messages)
    {
        if (change.Position != _lastPosition)
            _atLastPosition = 0;
        _lastPosition = change.Position;
        var first = messages.Count;
        var events = change.Encode(options.Format);
        foreach (var line in events.Span.Split((byte)'\n'))
        {
            var body = events[line];
            if (body.Length + EventMessage.HeaderBytes > _largest)
            {
                messages.RemoveRange(first, messages.Count - first);
                return TooLarge(change, body.Length);
            }

            if (!body.IsEmpty)
                messages.Add(new(SubjectOf(change.Table), Progress.IdOf(change.Position, _atLastPosition++, Generation), null, body));
        }

        if (messages.Count > first)
            messages[^1] = messages[^1] with { Bookmark = bookmark?.ToString() };
        return null;
    }

    private SinkException TooLarge(Change change, int bytes)
    {
        var limit = _largest == largestPayload ? "the server's max_payload" : "the stream's max_msg_size";
        var message = $"The {change} needs {bytes + EventMessage.HeaderBytes} bytes with its headers, and {limit} is {_largest}. "
            + "Raise that, or exclude the large column with a rule.";
        return new SinkException(message) { Position = change.Position };
    }
}
