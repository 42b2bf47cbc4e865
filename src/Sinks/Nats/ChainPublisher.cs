using NATS.Client.Core;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>
/// Publishes messages without waiting for each. Every message names the one before it, and the server refuses it unless that one is the
/// stream's last. So if one is lost or refused, none after it is stored: the stream never has a hole that a retry would fill out of
/// order. It also means that one acknowledgement stands for all the messages before it.
/// </summary>
/// <param name="client">The connection.</param>
/// <param name="stream">The stream's name.</param>
/// <param name="end">The stream's last sequence number when its bookmark was read.</param>
internal sealed class ChainPublisher(JetStreamClient client, string stream, ulong end)
{
    // From 2.11 on, a server drops what a stream cannot queue. These keep far less than that in flight.
    private const int MessagesPerAnswer = 500, BytesPerAnswer = 1024 * 1024, MostAwaited = 8;

    private readonly Queue<Task<ulong>> _awaited = [];
    private string? _lastId;
    private ulong _end = end;
    private Task<ulong> _lastAnswer = Task.FromResult(end);

    /// <summary>Until the chain begins: the sequence number of the last event that comes before the next message.</summary>
    public ulong Reached { get; set; }

    /// <summary>Sends the messages. The inner task gives the stream's last sequence number, once all are stored.</summary>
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
                await client.Connection.PublishAsync(message.Subject, message.Body, Link(message), cancellationToken: cancellationToken);
            }
            else
            {
                await AskAsync(message, cancellationToken);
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
        var answer = await SendAloneAsync(message, cancellationToken);
        if (!answer.Duplicate)
            _lastId = message.Id;

        // The server forgets ids one by one. If an earlier event has just been stored again, this one must follow it again too.
        // That also covers a cluster that calls a message a duplicate, with the number zero, before it is sure to store the first copy.
        if (answer.Duplicate && answer.Seq <= Reached)
            answer = await SendAloneAsync(message with { Id = $"again-{Random.Shared.NextInt64()}-{message.Id}" }, cancellationToken);
        Reached = answer.Seq;
        _end = Math.Max(_end, answer.Seq);
        _lastAnswer = Task.FromResult(_end);
    }

    private async Task<PubAckResponse> SendAloneAsync(EventMessage message, CancellationToken cancellationToken)
    {
        var condition = new NatsJSPubOpts { ExpectedStream = stream, ExpectedLastSequence = _end, RetryAttempts = 1 };
        var answer = await client.JetStream.PublishAsync(
            message.Subject, message.Body, opts: condition, headers: HeadersOf(message), cancellationToken: cancellationToken);
        ThrowIfRefused(answer);
        return answer;
    }

    private async Task AskAsync(EventMessage message, CancellationToken cancellationToken)
    {
        while (_awaited.Count >= MostAwaited)
            await _awaited.Dequeue();
        var future = await client.JetStream.PublishConcurrentAsync(
            message.Subject, message.Body, headers: Link(message), cancellationToken: cancellationToken);
        _lastAnswer = ConfirmAsync(future, _end, cancellationToken);
        _awaited.Enqueue(_lastAnswer);
    }

    /// <summary>Makes a message the chain's last, and returns its headers.</summary>
    private NatsHeaders Link(EventMessage message)
    {
        var headers = HeadersOf(message);
        headers["Nats-Expected-Last-Msg-Id"] = _lastId;
        _lastId = message.Id;
        _end++;
        return headers;
    }
}
