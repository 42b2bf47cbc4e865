using System.Globalization;
using NATS.Client.Core;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>
/// Publishes messages without waiting for each. Every message names the one before it, and the server refuses it unless that one is the
/// stream's last. So if one is lost or refused, none after it is stored: the stream never has a hole that a retry would fill out of
/// order. It also means that one acknowledgement stands for all the messages before it.
/// </summary>
/// <remarks>
/// Each replica checks that condition by itself, and one that has restarted may not know the last id. So a stream with several replicas
/// is chained by sequence numbers. Another publisher's message can take a number, so there every message's answer is checked.
/// </remarks>
/// <param name="client">The connection.</param>
/// <param name="stream">The stream's settings.</param>
/// <param name="tail">The stream's end when its bookmark was read.</param>
internal sealed class ChainPublisher(JetStreamClient client, StreamConfig stream, StreamTail tail)
{
    /// <summary>No more than this many messages are sent after one that was refused.</summary>
    public const int MostInFlight = MessagesPerAnswer * (MostAwaited + 1);

    private const string AgainPrefix = "again-";

    // From 2.11 on, a server drops what a stream cannot queue. These keep far less than that in flight.
    private const int MessagesPerAnswer = 500, BytesPerAnswer = 1024 * 1024, MostAwaited = 8;

    private readonly Queue<Task<ulong>> _awaited = [];
    private readonly List<Task<ulong>> _answers = [];
    private string? _lastId;
    private ulong _end = tail.End;

    // Until the chain begins, this is the sequence number of the last event that comes before the next message.
    private ulong _reached = tail.Reached;
    private Task<ulong> _lastAnswer = Task.FromResult(tail.Reached);

    private bool IsReplicated => stream.NumReplicas > 1;

    /// <summary>The id that a stored message had when it was first sent.</summary>
    public static string FirstIdOf(string id) => id.StartsWith(AgainPrefix, StringComparison.Ordinal) ? id.Split('-', 3)[^1] : id;

    /// <summary>Sends the messages. The inner task gives the sequence number of the last event so far, once all are stored.</summary>
    public async Task<Task<ulong>> SendAsync(List<EventMessage> messages, CancellationToken cancellationToken)
    {
        var unanswered = 0;
        var unansweredBytes = 0L;
        foreach (var (index, message) in messages.Index())
        {
            unanswered++;
            unansweredBytes += message.Body.Length;
            if (_lastId is null)
            {
                await BeginAsync(message, cancellationToken);
            }
            else if (index < messages.Count - 1 && unanswered < MessagesPerAnswer && unansweredBytes < BytesPerAnswer)
            {
                if (IsReplicated)
                    await AskAsync(message, cancellationToken);
                else
                    await TellAsync(message, cancellationToken);
            }
            else
            {
                while (_awaited.Count >= MostAwaited)
                    await _awaited.Dequeue();
                await AskAsync(message, cancellationToken);
                _lastAnswer = LastOfAsync([_lastAnswer, .. _answers]);
                _awaited.Enqueue(_lastAnswer);
                _answers.Clear();
                unanswered = 0;
                unansweredBytes = 0;
            }
        }

        return _lastAnswer;
    }

    private static NatsHeaders HeadersOf(EventMessage message)
    {
        var headers = new NatsHeaders { [EventMessage.IdHeader] = message.Id };
        if (message.Bookmark is not null)
            headers[EventMessage.BookmarkHeader] = message.Bookmark;
        return headers;
    }

    private static async Task<ulong> ConfirmAsync(NatsJSPublishConcurrentFuture future, ulong expected, CancellationToken cancellationToken)
    {
        await using (future)
        {
            var answer = await future.GetResponseAsync(cancellationToken);
            ThrowIfRefused(answer);
            if (answer.Duplicate || answer.Seq != expected)
                throw new IOException($"the stream {answer.Stream} has had these events from elsewhere, so it is checked again");
            return answer.Seq;
        }
    }

    /// <summary>It fails at the first refusal, which has the server's reason, and does not wait for the answers after that.</summary>
    private static async Task<ulong> LastOfAsync(Task<ulong>[] answers)
    {
        foreach (var answer in answers)
            await answer;
        return await answers[^1];
    }

    private static void ThrowIfRefused(PubAckResponse answer)
    {
        if (answer.Error is { } error)
            throw new NatsJSApiException(error);
    }

    /// <summary>
    /// Sends a message alone, on the condition that the stream is as it was when its bookmark was read. So the first message after a
    /// failure gets the server's own reason. The chain begins with the first one that the server does not have yet.
    /// </summary>
    private async Task BeginAsync(EventMessage message, CancellationToken cancellationToken)
    {
        if (tail.Unbookmarked.TryGetValue(message.Id, out var sequence) && sequence > _reached)
        {
            Reach(sequence);
            return;
        }

        var answer = await SendAloneAsync(message, cancellationToken);
        if (!answer.Duplicate)
            _lastId = message.Id;

        // The server forgets ids one by one. If an earlier event has just been stored again, this one must follow it again too.
        // That also covers a cluster that calls a message a duplicate, with the number zero, before it is sure to store the first copy.
        if (answer.Duplicate && answer.Seq <= _reached)
        {
            var id = $"{AgainPrefix}{Random.Shared.NextInt64()}-{message.Id}";
            answer = await SendAloneAsync(message with { Id = id }, cancellationToken);
        }

        Reach(answer.Seq);
    }

    /// <summary>The stream may have later events already. If they were counted, their repeats would seem out of order.</summary>
    private void Reach(ulong sequence)
    {
        _reached = sequence;
        _end = Math.Max(_end, sequence);
        _lastAnswer = Task.FromResult(sequence);
    }

    private async Task<PubAckResponse> SendAloneAsync(EventMessage message, CancellationToken cancellationToken)
    {
        var condition = new NatsJSPubOpts { ExpectedStream = stream.Name, ExpectedLastSequence = _end, RetryAttempts = 1 };
        var answer = await client.JetStream.PublishAsync(
            message.Subject, message.Body, opts: condition, headers: HeadersOf(message), cancellationToken: cancellationToken);
        ThrowIfRefused(answer);
        return answer;
    }

    private ValueTask TellAsync(EventMessage message, CancellationToken cancellationToken) =>
        client.Connection.PublishAsync(message.Subject, message.Body, Link(message), cancellationToken: cancellationToken);

    private async Task AskAsync(EventMessage message, CancellationToken cancellationToken)
    {
        var future = await client.JetStream.PublishConcurrentAsync(
            message.Subject, message.Body, headers: Link(message), cancellationToken: cancellationToken);
        _answers.Add(ConfirmAsync(future, _end, cancellationToken));
    }

    /// <summary>Makes a message the chain's last, and returns its headers.</summary>
    private NatsHeaders Link(EventMessage message)
    {
        var headers = HeadersOf(message);
        if (IsReplicated)
        {
            headers["Nats-Expected-Last-Sequence"] = _end.ToString(CultureInfo.InvariantCulture);
            headers[EventMessage.PreviousHeader] = _lastId;
        }
        else
        {
            headers["Nats-Expected-Last-Msg-Id"] = _lastId;
        }

        _lastId = message.Id;
        _end++;
        return headers;
    }
}
