using CdcService.Replication;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>Finds or creates a sink's two streams: that of its events, and a small one for its bookmark.</summary>
internal sealed class Streams(JetStreamClient client, NatsSinkOptions options)
{
    // Some accounts require a limit for every stream.
    private const long BookmarkBytes = 1024 * 1024;

    // A cluster gives this error while its servers are still finding each other, or one is down, so it is retried.
    private const int NoPeers = 10005;

    public StreamConfig OfEvents => new(options.Stream, new Subjects(options).Filters)
    {
        NumReplicas = options.Replicas,
        MaxAge = options.MaxAge,
        MaxBytes = options.MaxSize > 0 ? options.MaxSize : -1,
    };

    /// <summary>It has as many replicas as the stream of events, and so is available whenever that is.</summary>
    public StreamConfig OfBookmark(StreamConfig events) => new($"{options.Stream}_bookmark", [BookmarkSubjectOf(options)])
    {
        Description = $"How far cdc has come in the stream {options.Stream}.",
        NumReplicas = events.NumReplicas,
        MaxMsgsPerSubject = 1,
        MaxBytes = BookmarkBytes,
    };

    public static string BookmarkSubjectOf(NatsSinkOptions options) => $"cdc_bookmark.{options.Stream}";

    /// <summary>Says why a stream cannot take a subject, or returns null if it can.</summary>
    public static string? WhyNotTaken(StreamConfig stream, string subject)
    {
        if (stream.Subjects?.Any(filter => Subjects.Matches(filter, subject)) != true)
            return $"The stream {stream.Name} does not take the subject {subject}. Add it to the stream's subjects";
        if (stream.NoAck || stream.Sealed)
            return $"The stream {stream.Name} is sealed, or sends no acknowledgements. Give the sink another stream";
        return null;
    }

    public static string WhyMissing(StreamConfig wanted) =>
        $"There is no stream {wanted.Name}. Create it with the subjects {string.Join(" and ", wanted.Subjects!)}, or set \"create\": true";

    public Task<INatsJSStream?> FindAsync(StreamConfig wanted, CancellationToken cancellationToken) =>
        client.FindAsync(client.JetStream.GetStreamAsync(wanted.Name!, null, cancellationToken).AsTask(), cancellationToken);

    public async Task<INatsJSStream> RequireAsync(StreamConfig wanted, CancellationToken cancellationToken)
    {
        if (await FindAsync(wanted, cancellationToken) is { } found)
            return found;
        if (!options.Create)
            throw new IOException(WhyMissing(wanted));
        try
        {
            return await client.AnswerAsync(client.JetStream.CreateStreamAsync(wanted, cancellationToken).AsTask(), cancellationToken);
        }
        catch (IOException e) when (e.InnerException is NatsJSApiException { Error: { Code: < 500, ErrCode: not NoPeers } } refusal)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"{client.Name} cannot create the stream {wanted.Name}: {refusal.Message}. Check the sink's stream, subject and limits.");
        }
    }
}
