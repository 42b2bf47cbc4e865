using CdcService.Replication;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Sinks.Nats;

/// <summary>What <c>cdc doctor</c> checks. It publishes and creates nothing.</summary>
internal sealed class NatsCheckup(JetStreamClient client, NatsSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
{
    private readonly Streams _streams = new(client, options);

    public static async Task ReachAsync(NatsSinkOptions options, CancellationToken cancellationToken)
    {
        await using var client = await JetStreamClient.ConnectAsync(options, cancellationToken);
        var streams = new Streams(client, options);
        await streams.FindAsync(streams.OfEvents, cancellationToken);
    }

    public static async Task ExamineAsync(NatsSinkOptions options, SinkCheckup checkup, CancellationToken cancellationToken)
    {
        await using var client = await JetStreamClient.ConnectAsync(options, cancellationToken);
        await new NatsCheckup(client, options, checkup, cancellationToken).RunAsync();
    }

    private async Task RunAsync()
    {
        var subjects = checkup.Tables.Append(null).Select(new Subjects(options).Of).Distinct();
        var events = await CheckStreamAsync(_streams.OfEvents, subjects);
        var wantedBookmarks = _streams.OfBookmark(events?.Info.Config ?? _streams.OfEvents);
        var bookmarkSubject = Streams.BookmarkSubjectOf(options);
        var bookmarks = await CheckStreamAsync(wantedBookmarks, [bookmarkSubject]);
        var state = events is null ? "will be created" : "takes the sink's subjects";
        checkup.Confirm(
            $"{client.Name} has version {client.Connection.ServerInfo!.Version}, and the stream {options.Stream} {state}. "
            + "The rights to publish and to create show only in use.");
        if (events is null)
            return;
        CheckRetention(events.Info);
        if (bookmarks is null)
            return;
        var tail = await new ProgressStore(client, events, bookmarks, bookmarkSubject).ReadAsync(checkup.History, cancellationToken);
        var found = tail.Progress;
        if (found is not null && checkup.History is null)
            checkup.Warn($"The stream {options.Stream} has a bookmark already. If it is another pipeline's, give this sink its own.");
    }

    private async Task<INatsJSStream?> CheckStreamAsync(StreamConfig wanted, IEnumerable<string> subjects)
    {
        var stream = await _streams.FindAsync(wanted, cancellationToken);
        string? problem;
        if (stream is not null)
            problem = subjects.Select(subject => Streams.WhyNotTaken(stream.Info.Config, subject)).FirstOrDefault(why => why is not null);
        else
            problem = options.Create ? await WhyNotCreatedAsync(wanted) : Streams.WhyMissing(wanted);
        if (problem is not null)
            checkup.Fail($"{problem}.");
        return stream;
    }

    private async Task<string?> WhyNotCreatedAsync(StreamConfig wanted)
    {
        if (wanted.NumReplicas > 1 && options.Domain is null && string.IsNullOrEmpty(client.Connection.ServerInfo!.Cluster))
            return $"The stream {wanted.Name} cannot have {wanted.NumReplicas} replicas, as the server is in no cluster. Set replicas to 1";
        foreach (var filter in wanted.Subjects!)
        {
            var names = client.JetStream.ListStreamNamesAsync(filter, cancellationToken);
            if (await client.AnswerAsync(names.FirstOrDefaultAsync(cancellationToken).AsTask(), cancellationToken) is { } other)
                return $"The stream {wanted.Name} cannot be created, as the stream {other} takes {filter}. Give the sink another subject";
        }

        return null;
    }

    private void CheckRetention(StreamInfo stream)
    {
        if (stream.Config.Storage == StreamConfigStorage.Memory)
            checkup.Warn($"The stream {options.Stream} is kept in memory, so a restart can lose acknowledged events. Use file storage.");
        if (stream.Config.Retention == StreamConfigRetention.Interest && stream.State.ConsumerCount == 0)
            checkup.Warn($"The stream {options.Stream} keeps events only for its consumers, and has none. Create them first.");
    }
}
