using System.Buffers;
using System.Text.Json.Nodes;
using CdcService.Replication.Events;
using CdcService.Sinks;
using CdcService.Sinks.Nats;
using CdcService.Testing;
using NATS.Client.JetStream.Models;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class NatsSinkTests
{
    private static readonly string[] AllSubjects = ["cdc.>"];

    [Fact]
    public async Task It_conforms()
    {
        await using var server = await NatsServer.StartAsync();
        await SinkConformance.RunAsync(new()
        {
            Open = Sink(server.Url).OpenAsync,
            Read = async () => (await server.ReadAsync())
                .Select(message => JsonNode.Parse(message.Body)!["after"])
                .OfType<JsonNode>()
                .Select(row => ((int)row["id"]!, (string)row["note"]!)),
            Break = () =>
            {
                server.Process.Send(PosixSignalNumber.Stop);
                return Task.FromResult<Func<Task>>(async () =>
                {
                    await server.StopAsync(PosixSignalNumber.Kill);
                    await server.StartAgainAsync();
                });
            },
            Backup = async () =>
            {
                // Only the events go back, and not the stream with the bookmark.
                await server.StopAsync();
                var restore = await FileBackup.TakeAsync(Path.Combine(server.DataDirectory, "jetstream/$G/streams/CDC/msgs"));
                await server.StartAgainAsync();
                return async () =>
                {
                    await server.StopAsync();
                    await restore();
                    await server.StartAgainAsync();
                };
            },
        });
    }

    [Fact]
    public async Task Each_table_has_its_subject_a_large_event_is_a_dead_letter_and_a_lost_stream_stops_the_sink()
    {
        await using var server = await NatsServer.StartAsync("max_payload: 20000");
        await using var rig = await Rig.CreateAsync(
            $"""{TestDatabase.Script("values.sql")}; {Rig.Items}; create table "a.b *>é" (id int primary key)""");
        var letters = new List<string>();
        rig.Use(Sink(server.Url));
        rig.Options.Sinks[0].DeadLetter = (change, refusal, _) =>
        {
            letters.Add($"{change.Key} {refusal.Message}");
            return default;
        };

        await rig.CaptureAsync(
            "insert into items values (1, repeat('x', 19000)), (2, repeat('x', 19900)), (3, 'c'); insert into \"a.b *>é\" values (1)",
            "select pg_logical_emit_message(true, 'greeting', 'hello')");

        var messages = await server.ReadAsync();
        Assert.Equal(
            ["cdc.public.items", "cdc.public.items", "cdc.public.a%2Eb%20%2A%3E%C3%A9", "cdc.messages"],
            messages.Skip(3).Select(message => message.Subject));
        Assert.All(messages, message => Assert.Equal((string?)JsonNode.Parse(message.Body)!["id"], message.Id));
        Assert.Null(await Fold.Of(messages.Select(message => message.Body)).DifferenceAsync(rig.Db, "awkward"));
        Assert.Matches("{\"id\":2} .* max_payload is 20000", Assert.Single(letters));

        await server.JetStream.DeleteStreamAsync("CDC");
        await rig.FailsAsync(CdcErrorKind.Gap, "accept the gap");
        await rig.ResyncAsync();
        await rig.CatchUpAsync();
        messages = await server.ReadAsync();
        Assert.Contains("cdc.gap", messages[0].Body);
        Assert.Null(await Fold.Of(messages.Select(message => message.Body)).DifferenceAsync(rig.Db, "awkward"));
    }

    [Fact]
    public async Task Nothing_is_stored_behind_a_refused_event_and_a_retry_needs_no_duplicate_window()
    {
        await using var server = await NatsServer.StartAsync();
        var stream = new StreamConfig("CDC", AllSubjects)
        {
            MaxBytes = 10_000,
            Discard = StreamConfigDiscard.New,
            DuplicateWindow = TimeSpan.FromMilliseconds(100),
        };
        await server.JetStream.CreateStreamAsync(stream);
        var sink = Sink(server.Url);

        // The stream has room for the small updates, but not for the large one between them.
        await Assert.ThrowsAsync<IOException>(() => SinkDoctor.DeliverAsync(sink, Updates("1", "2", new('3', 20_000), "4", "5")));
        var again = await Assert.ThrowsAsync<IOException>(() => SinkDoctor.DeliverAsync(sink, Updates("1", "2", new('3', 20_000), "4")));
        Assert.Contains("maximum bytes exceeded", again.Message);
        Assert.Equal("12", await NotesAsync(server));

        await server.JetStream.UpdateStreamAsync(stream with { MaxBytes = -1 });
        await OutwaitDuplicatesAsync(server);
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2", new('3', 20_000), "4", "5"));
        Assert.Equal("12345", await NotesAsync(server));

        // Of a change's two events, only the first has room.
        await server.JetStream.UpdateStreamAsync(stream with { MaxBytes = 30_000 });
        var twice = NatsSink.Register("nats", new() { Url = server.Url, Format = new TwoEvents() });
        string[] notes = ["1", "2", "3", "4", "5", new('6', 20_000)];
        await Assert.ThrowsAsync<IOException>(() => SinkDoctor.DeliverAsync(twice, Updates(notes)));
        await server.JetStream.UpdateStreamAsync(stream with { MaxBytes = -1 });
        await OutwaitDuplicatesAsync(server);
        await SinkDoctor.DeliverAsync(twice, Updates(notes));
        Assert.Equal("12345-6", await NotesAsync(server));
    }

    [Fact]
    public async Task A_takeover_sees_the_last_writes_and_consumed_events_are_not_repeated_after_two_failures()
    {
        await using var server = await NatsServer.StartAsync();
        var sink = Sink(server.Url);
        await SinkDoctor.DeliverAsync(sink, Updates("1"));
        var bookmarks = await server.JetStream.GetStreamAsync("CDC_bookmark");
        var firstRecord = (await bookmarks.GetAsync(new() { Seq = 1 })).Message;

        await using var successor = (IBookmarkSink)await sink.OpenAsync(default);
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2", "3"));
        await successor.ResumeAsync(Updates("1", "2", "3", "4"));
        Assert.Equal("1234", await NotesAsync(server));

        // The events are consumed, and only the first batch was recorded. Each opening then gets a little further.
        await server.JetStream.PurgeStreamAsync("CDC", new());
        await server.JetStream.PublishAsync(firstRecord.Subject, firstRecord.Data);
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2"));
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2", "3", "4", "5"));
        Assert.Equal("5", await NotesAsync(server));
    }

    [Fact]
    public async Task A_stream_whose_events_are_gone_keeps_its_place_and_belongs_to_one_pipeline()
    {
        await using var server = await NatsServer.StartAsync();
        var sink = Sink(server.Url);
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2"));
        await server.JetStream.PurgeStreamAsync("CDC", new());
        await server.StopAsync();
        await server.StartAgainAsync();

        await SinkDoctor.DeliverAsync(sink, Updates("1", "2", "3"));
        Assert.Equal("3", await NotesAsync(server));

        // Without any bookmark, all is sent again. The server has forgotten the ids of 1 and 2, and must not drop only the 3.
        await server.JetStream.PurgeStreamAsync("CDC", new());
        await server.JetStream.DeleteStreamAsync("CDC_bookmark");
        await Assert.ThrowsAsync<IOException>(() => SinkDoctor.DeliverAsync(sink, Updates("1", "2", "3", "4")));
        await SinkDoctor.DeliverAsync(sink, Updates("1", "2", "3", "4"));
        Assert.Equal("1234", await NotesAsync(server));

        // Now it remembers the 4.
        await server.JetStream.PurgeStreamAsync("CDC", new());
        await server.JetStream.DeleteStreamAsync("CDC_bookmark");
        await SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(4, 2, "x"));
        Assert.Equal("0000000000000001-0000000005", Assert.Single(await server.ReadAsync()).Id);

        await using var other = (IBookmarkSink)await sink.OpenAsync(default);
        var foreign = Synthetic.History with { Pipeline = "another", Source = 7 };
        var error = await Assert.ThrowsAsync<CdcException>(async () => await other.ReadBookmarkAsync(foreign, [], default));
        Assert.Contains("is another pipeline's", error.Message);
    }

    [Fact]
    public async Task Through_cut_connections_and_restarts_each_event_is_stored_once_and_in_order()
    {
        await using var server = await NatsServer.StartAsync();
        using var proxy = new FaultProxy(server.Port);
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, '0')");
        rig.Use(Sink($"nats://127.0.0.1:{proxy.Port}"));
        await rig.CatchUpAsync();
        await rig.StartAsync();

        for (var round = 1; round <= 3; round++)
        {
            var held = proxy.HoldRequests();
            await rig.Db.ExecuteAsync("do $$ begin for i in 1 .. 1500 loop update items set note = note::int + 1; end loop; end $$");
            await held.InTime();
            proxy.FreezeAfter(0);
            proxy.ReleaseRequests();
            await Wait.Until(() => proxy.HasFrozen);
            if (round == 2)
            {
                await server.StopAsync();
                await server.StartAgainAsync();
            }

            proxy.Cut();
            await rig.SettleAsync();
        }

        var notes = (await server.ReadAsync()).Select(message => int.Parse((string)JsonNode.Parse(message.Body)!["after"]!["note"]!));
        Assert.Equal(Enumerable.Range(0, 4501), notes);
    }

    [Fact]
    public async Task A_stream_with_three_replicas_loses_nothing_to_a_restarted_follower_another_publisher_or_a_killed_leader()
    {
        int[] ports = [PostgresServer.FreePort(), PostgresServer.FreePort(), PostgresServer.FreePort()];
        int[] monitors = [PostgresServer.FreePort(), PostgresServer.FreePort(), PostgresServer.FreePort()];
        var routes = string.Join(", ", ports.Select(port => $"\"nats://127.0.0.1:{port}\""));
        await using NatsServer first = await StartAsync(0), second = await StartAsync(1), third = await StartAsync(2);
        List<NatsServer> servers = [first, second, third];
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, '0')");
        var urls = string.Join(',', servers.Select(server => server.Url));
        var options = new NatsSinkOptions { Url = urls, Format = new JsonFormat(), Replicas = 3, Timeout = TimeSpan.FromSeconds(3) };
        rig.Use(NatsSink.Register("nats", options));
        await rig.CatchUpAsync();
        await DisturbAnIdleStreamAsync(servers, monitors);
        await rig.StartAsync();
        var leader = servers[int.Parse((await first.InfoAsync()).Cluster!.Leader![1..])];

        await rig.Db.ExecuteAsync("do $$ begin for i in 1 .. 3000 loop update items set note = note::int + 1; end loop; end $$");
        await leader.StopAsync(PosixSignalNumber.Kill);
        await rig.SettleAsync();

        // The killed server may have led the cluster too, and the others refuse questions until they know its successor.
        var survivor = servers.Find(server => server != leader)!;
        List<string> stored = [];
        await Wait.Until(async () => await Record.ExceptionAsync(async () => stored = await survivor.GetAllAsync()) is null);
        Assert.Equal(Enumerable.Range(0, 3001), stored.Select(body => int.Parse((string)JsonNode.Parse(body)!["after"]!["note"]!)));

        Task<NatsServer> StartAsync(int index) => NatsServer.StartAsync(
            $"server_name: n{index}",
            $"http: 127.0.0.1:{monitors[index]}",
            $"cluster {{ name: c, listen: 127.0.0.1:{ports[index]}, routes: [{routes}] }}");
    }

    private static async Task DisturbAnIdleStreamAsync(List<NatsServer> servers, int[] monitors)
    {
        var window = TimeSpan.FromMilliseconds(100);
        var created = await servers[0].JetStream.CreateStreamAsync(new("IDLE", ["idle.>"]) { NumReplicas = 3, DuplicateWindow = window });
        var leader = LeaderOf(created.Info);
        var sink = NatsSink.Register("idle", new() { Url = leader.Url, Format = new JsonFormat(), Stream = "IDLE", Subject = "idle.all" });
        await using var opened = await sink.OpenAsync(default);
        await opened.ResumeAsync(Synthetic.Inserts(1, 3));
        var forgotten = DateTime.UtcNow + window;
        var bookmarkLeader = LeaderOf(await leader.InfoAsync("IDLE_bookmark"));
        var follower = servers.FindIndex(server => server != leader && server != bookmarkLeader);
        await Wait.Until(async () => await LastSequenceAsync(monitors[follower]) == 3 && DateTime.UtcNow > forgotten);

        await servers[follower].StopAsync();
        await servers[follower].StartAgainAsync();
        await opened.DeliverAsync(Synthetic.Inserts(4, 3));
        await Wait.Until(async () => await LastSequenceAsync(monitors[follower]) == 6);

        // This takes the number of the event 7, and so the server stores 8 and 9 without it.
        await leader.JetStream.PublishAsync("idle.other", "{}");
        await Assert.ThrowsAsync<IOException>(() => opened.DeliverAsync(Synthetic.Inserts(7, 3)));
        await Wait.Until(async () =>
            await Record.ExceptionAsync(() => SinkDoctor.DeliverAsync(sink, Synthetic.Inserts(7, 3))) is not IOException);
        var last = (await leader.ReadAsync("IDLE")).TakeLast(3);
        Assert.Equal([7, 8, 9], last.Select(message => (int?)JsonNode.Parse(message.Body)!["key"]?["id"]));

        NatsServer LeaderOf(StreamInfo stream) => servers[int.Parse(stream.Cluster!.Leader![1..])];
    }

    /// <summary>What one server's own copy of the stream IDLE ends with. A request through NATS would be answered by the leader.</summary>
    private static async Task<int?> LastSequenceAsync(int monitor)
    {
        using var http = new HttpClient(new SocketsHttpHandler { UseProxy = false });
        var report = JsonNode.Parse(await http.GetStringAsync($"http://127.0.0.1:{monitor}/jsz?accounts=true&streams=true"))!;
        var streams = (report["account_details"]?.AsArray() ?? []).SelectMany(account => account!["stream_detail"]?.AsArray() ?? []);
        return (int?)streams.FirstOrDefault(stream => (string?)stream!["name"] == "IDLE")?["state"]!["last_seq"];
    }

    private static async Task OutwaitDuplicatesAsync(NatsServer server)
    {
        var probe = $"{Guid.NewGuid()}";
        await server.JetStream.PublishAsync("cdc.test", "{}", opts: new() { MsgId = probe });
        await Wait.Until(async () => !(await server.JetStream.PublishAsync("cdc.test", "{}", opts: new() { MsgId = probe })).Duplicate);
    }

    private static SinkRegistration Sink(string url) => NatsSink.Register("nats", new() { Url = url, Format = new JsonFormat() });

    /// <summary>Updates of one row.</summary>
    private static ChangeBatch Updates(params string[] notes)
    {
        var buffer = new ChangeBuffer();
        foreach (var (index, note) in notes.Index())
            buffer.Add(Synthetic.Table(), new Position(new Lsn(1), index + 1), id: 1, note, Operation.Update);
        return buffer.Batch();
    }

    /// <summary>The first character of each stored event's note.</summary>
    private static async Task<string> NotesAsync(NatsServer server) =>
        string.Concat((await server.ReadAsync()).Select(message => ((string?)JsonNode.Parse(message.Body)!["after"]?["note"])?[..1]));

    /// <summary>It puts an event with the note "-" before each change's own.</summary>
    private sealed class TwoEvents : ChangeFormat
    {
        public override void Write(Change change, IBufferWriter<byte> output)
        {
            output.Write("{\"after\":{\"note\":\"-\"}}\n"u8);
            new JsonFormat().Write(change, output);
        }
    }
}
