using CdcService.Support;
using NATS.Client.JetStream;

namespace CdcService.Benchmarks;

/// <summary>
/// A backlog to JetStream, beside the same client publishing the same events from memory, as its manual advises: with their ids, and a
/// thousand acknowledgements awaited at a time. That does not have to read PostgreSQL, and keeps no order after a failure.
/// </summary>
internal static class NatsWorkload
{
    private const int InFlight = 1000;

    public static async Task RunAsync(PostgresServer server, long rows, int runs)
    {
        var backlog = await Backlog.OfOrdersAsync(server, rows);
        await using var nats = await NatsServer.StartAsync();
        var events = await Deliveries.EventsOfAsync(backlog);
        var client = new Contender("NATS.Net, prepared events", backlog.Rows, async () =>
        {
            await EmptyAsync();
            await nats.JetStream.CreateStreamAsync(new("CDC", ["cdc.>"]));
            var result = await Deliveries.InProcessAsync(() => PublishAsync(nats.JetStream, events));
            Deliveries.RequireCount(await CountAsync(), backlog.Rows);
            return result;
        });

        await Comparison.RunAsync(
            $"Backlog of {backlog.Rows:N0} inserts to NATS JetStream",
            runs,
            client,
            backlog.Cdc("cdc to NATS", Deliveries.To(new { type = "nats", url = nats.Url }, EmptyAsync, CountAsync)),
            backlog.Cdc("cdc to a file", Output.File()),
            backlog.RecvLogical());
        await backlog.Database.DropSlotAsync(backlog.Base);

        async Task<long> CountAsync() => (await nats.InfoAsync()).State.Messages;

        async Task EmptyAsync()
        {
            foreach (var stream in await nats.JetStream.ListStreamNamesAsync().ToListAsync())
                await nats.JetStream.DeleteStreamAsync(stream);
        }
    }

    private static async Task PublishAsync(NatsJSContext jetStream, string[] events)
    {
        var awaited = new Queue<NatsJSPublishConcurrentFuture>();
        foreach (var line in events)
        {
            if (awaited.Count == InFlight)
                await ConfirmAsync();
            var id = new NatsJSPubOpts { MsgId = line.Split('"', 5)[3] };
            awaited.Enqueue(await jetStream.PublishConcurrentAsync("cdc.public.orders", line, opts: id));
        }

        while (awaited.Count > 0)
            await ConfirmAsync();

        async Task ConfirmAsync()
        {
            await using var future = awaited.Dequeue();
            (await future.GetResponseAsync()).EnsureSuccess();
        }
    }
}
