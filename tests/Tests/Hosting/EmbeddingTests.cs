using System.Collections.Concurrent;
using CdcService.Hosting;
using CdcService.Sinks;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Sqlite;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Hosting;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class EmbeddingTests
{
    public enum Stage
    {
        New,
        InTransit,
    }

    [Fact]
    public async Task A_loop_gets_again_what_it_did_not_acknowledge()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Sinks.Clear();
        var seen = new List<int>();

        foreach (var (id, acknowledges) in new[] { (1, true), (2, false), (0, true), (3, true) })
        {
            await rig.Db.ExecuteAsync(id > 0 ? $"insert into items values ({id})" : "");
            using var deadline = new CancellationTokenSource(Wait.Deadline);
            await foreach (var changes in ChangeFeed.ReadAsync(rig.Options, rig.Log, deadline.Token))
            {
                seen.AddRange(changes.Select(change => change.After!.Value.Get<int>("id")));
                if (acknowledges)
                    changes.Acknowledge();
                break;
            }
        }

        Assert.Equal([1, 2, 2, 3], seen);
    }

    [Fact]
    public async Task Rows_are_mapped_to_records()
    {
        await using var rig = await Rig.CreateAsync("""
            create type stage as enum ('new', 'in_transit'); create type address as (post_code text);
            create table orders (order_id bigint primary key, stage stage, stages stage[], total numeric, paid_at timestamptz,
                                 tags text[], lines jsonb, ship_to address, note text, extra int);
            insert into orders values (1, 'in_transit', '{new}', 19.90, null, '{a,b}', '[{"sku":"x","count":2}]', row('N1'), 'hi')
            """);
        var changes = new ConcurrentQueue<RowChange<Order>>();
        using var host = await StartAsync(rig, cdc =>
            cdc.OnChange<Order>("orders", (change, _, _) => Task.Run(() => changes.Enqueue(change), CancellationToken.None)));
        await Wait.Until(() => !changes.IsEmpty);

        await rig.Db.ExecuteAsync("delete from orders");
        await Wait.Until(() => changes.Count == 2);

        var order = changes.First().After!;
        var deleted = changes.Last();
        Assert.Equal(
            (1, Stage.InTransit, Stage.New, 19.90m, null, "b", new Line("x", 2), "N1", "hi"),
            (order.OrderId, order.Stage, order.Stages[0], order.Total, order.PaidAt,
                order.Tags[1], order.Lines[0], order.ShipTo!.PostCode, order.Note));
        Assert.Equal((Operation.Delete, 1, null, null), (deleted.Operation, deleted.Key!.OrderId, deleted.Before, deleted.After));
        await host.StopAsync();
    }

    [Theory]
    [InlineData("id int primary key, note text", "(1, null)", "Make its member nullable")]
    [InlineData("id int primary key, notes text", "(1, '')", "No column is named like Note")]
    [InlineData("id text primary key, note text", "('SECRET', '')", "does not fit Int32")]
    public async Task A_row_that_does_not_fit_stops_the_host_and_names_the_member(string columns, string row, string message)
    {
        await using var rig = await Rig.CreateAsync($"create table items ({columns}); insert into items values {row}");
        using var host = await StartAsync(rig, cdc => cdc.OnChange<Item>("items", (_, _, _) => Task.CompletedTask));

        var error = await Assert.ThrowsAsync<CdcException>(() => PipelineOf(host).ExecuteTask!.InTime());

        Assert.Contains(message, error.Message);
        Assert.DoesNotContain("SECRET", error.ToString());
    }

    [Fact]
    public async Task Handlers_run_in_parallel_in_order_per_key_and_nothing_is_confirmed_until_they_succeed()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "insert into items select generate_series(1, 40), '0'",
            "update items set note = '1'",
            "update items set id = -id, note = '2'",
            "update items set note = '3'");
        var notes = new ConcurrentQueue<Item>();
        var overlapped = new TaskCompletionSource();
        var isBroken = true;
        var failures = 0;
        var running = 0;
        var end = await rig.Db.WalEndAsync();
        using var host = await StartAsync(rig, cdc => cdc.OnChange<Item>("items", parallelism: 4, handler: async (change, _, _) =>
        {
            if (Interlocked.Increment(ref running) > 1)
                overlapped.TrySetResult();
            await overlapped.Task.InTime();
            Interlocked.Decrement(ref running);
            if (change is { Operation: Operation.Update, After: { Id: 7, Note: "1" } } && Volatile.Read(ref isBroken))
                throw new IOException($"failure {Interlocked.Increment(ref failures)}");
            if (change.Operation != Operation.Read)
                notes.Enqueue(change.After!);
        }));

        await Wait.Until(() => failures >= 3);
        Assert.True(await rig.ConfirmedAsync() < end);
        Volatile.Write(ref isBroken, false);
        await Wait.Until(async () => await rig.ConfirmedAsync() >= end);

        var notesPerKey = notes
            .GroupBy(item => Math.Abs(item.Id))
            .Select(key => string.Concat(key.Select(item => item.Note)));
        Assert.Equal(Enumerable.Repeat("0123", 40), notesPerKey);
        await host.StopAsync();
    }

    [Fact]
    public async Task Each_subscriber_chooses_what_happens_when_it_is_slow_and_is_told_of_a_reconnect()
    {
        await using var rig = await Rig.CreateAsync();
        using var host = await StartAsync(rig, cdc => cdc.AddSubscribers());
        var hub = host.Services.GetRequiredService<ChangeHub>();
        await rig.Db.Until(
            $"select active from pg_replication_slots where slot_name = '{rig.Slot}' "
            + "and active_pid in (select pid from pg_stat_replication where state = 'streaming')");
        using var waits = hub.Subscribe(WhenSlow.Wait, 2);
        using var closes = hub.Subscribe(WhenSlow.Close, 2);
        using var skips = hub.Subscribe(WhenSlow.Skip, 2);
        using var leaves = hub.Subscribe(WhenSlow.Wait, 1);

        var readers = new Dictionary<ChangeSubscription, IAsyncEnumerator<ChangeNotice>>();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 5)");
        var end = await rig.Db.WalEndAsync();
        Assert.Equal("1", await TakeAsync(waits, 1));
        Assert.True(await rig.ConfirmedAsync() < end);
        await leaves.FirstAsync();
        Assert.Equal("2 3 4 5", await TakeAsync(waits, 4));
        await Wait.Until(async () => await rig.ConfirmedAsync() >= end);
        Assert.Equal(("1 2 Missed", "1 2"), (await TakeAsync(skips, 3), await TakeAsync(closes, 2)));
        await Assert.ThrowsAsync<TimeoutException>(async () => await closes.ToListAsync());

        using var late = hub.Subscribe(WhenSlow.Wait);
        await rig.Db.ExecuteAsync(
            $"select pg_terminate_backend(active_pid, 30000) from pg_replication_slots where slot_name = '{rig.Slot}'",
            "insert into items values (6)");
        Assert.Equal(("Reconnected 6", "Reconnected 6"), (await TakeAsync(late, 2), await TakeAsync(skips, 2)));
        await host.StopAsync();
        Assert.Empty(await late.ToListAsync());

        async Task<string> TakeAsync(ChangeSubscription subscription, int count)
        {
            var reader = readers.GetValueOrDefault(subscription) ?? subscription.GetAsyncEnumerator();
            readers[subscription] = reader;
            var taken = new List<string>();
            while (taken.Count < count && await reader.MoveNextAsync().AsTask().InTime())
                taken.Add(reader.Current.Change?.Key!.Value["id"].ToString() ?? $"{reader.Current.Kind}");
            return string.Join(' ', taken);
        }
    }

    [Fact]
    public async Task A_type_that_checks_its_arguments_takes_whole_rows_and_one_that_it_refuses_stops_the_host()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'a')");
        var notes = new ConcurrentQueue<string>();
        using var host = await StartAsync(rig, cdc =>
            cdc.OnChange<Checked>("items", (change, _, _) => Task.Run(() => notes.Enqueue(change.After!.Note), CancellationToken.None)));

        await Wait.Until(() => notes.Contains("a"));
        await rig.Db.ExecuteAsync("insert into items values (2, 'SECRET')");
        var error = await Assert.ThrowsAsync<CdcException>(() => PipelineOf(host).ExecuteTask!.InTime());

        Assert.Contains("throws ArgumentException", error.Message);
        Assert.DoesNotContain("SECRET", error.ToString());
    }

    [Fact]
    public void No_handler_or_pipeline_can_take_the_checkpoint_of_another()
    {
        var services = new ServiceCollection();
        var cdc = services.AddCdc("postgres://localhost/shop").OnChange<Item>("items", Nothing);

        cdc.OnChange<Item>("items", Nothing, name: "second");
        Assert.Contains("\"Item.items\"", Assert.Throws<CdcException>(() => cdc.OnChange<Item>("items", Nothing)).Message);
        var other = services.AddCdc("postgres://localhost/shop").OnChange<Item>("items", Nothing);
        Assert.Contains("same state", Assert.Throws<CdcException>(Pipelines).Message);
        other.Options.Source.Slot = "other";
        other.Options.StateDirectory = ".other";
        Assert.Equal(2, Pipelines().Count);

        static Task Nothing(RowChange<Item> change, IServiceProvider services, CancellationToken token) => Task.CompletedTask;

        List<IHostedService> Pipelines() => [.. services.BuildServiceProvider().GetServices<IHostedService>()];
    }

    [Fact]
    public async Task A_library_user_gets_the_built_in_sinks_as_the_service_registers_them()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1, 'blue cup')");
        var directory = rig.Cdc.Directory;
        rig.Options.Sinks.Add(BuiltInSinks.File("copy", directory["changes.jsonl"]));
        rig.Options.Sinks.Add(BuiltInSinks.Audit("trail", new() { Directory = directory["audit"] }));
        rig.Options.Sinks.Add(BuiltInSinks.Sqlite("local", directory["search.db"]));

        await rig.CatchUpAsync();

        Assert.Equal(rig.Sink.Lines, rig.Cdc.Lines());
        Assert.Equal(1, (await ((AuditLog)rig.Options.Sinks[2].Reader!).VerifyAsync(new(), default)).Records);
        Assert.Equal("""{"id":1}""", Assert.Single(((SearchIndex)rig.Options.Sinks[3].Reader!).Search("cup", 10)).Key);
        Assert.Equal(UnchangedValues.FetchOnKeyChange, BuiltInSinks.Elasticsearch("index", new() { Url = "http://localhost" }).Unchanged);
    }

    private static async Task<IHost> StartAsync(Rig rig, Action<CdcBuilder> configure)
    {
        var builder = Host.CreateEmptyApplicationBuilder(null);
        var cdc = builder.Services.AddCdc(rig.Db.Url);
        cdc.Options.Source.Slot = rig.Slot;
        cdc.Options.StateDirectory = rig.Cdc.Directory["embedded"];

        // The rig's own pipeline may have made the slot, so that there is a backlog.
        cdc.Options.TakesOver = true;
        configure(cdc);
        var host = builder.Build();
        await host.StartAsync();
        return host;
    }

    private static BackgroundService PipelineOf(IHost host) =>
        host.Services.GetServices<IHostedService>().OfType<BackgroundService>().Single();

    public sealed record Item(int Id, string Note);

    public sealed record Checked(int Id, string Note)
    {
        public string Note { get; } = Note is null or "SECRET" ? throw new ArgumentException(Note) : Note;
    }

    public sealed record Line(string Sku, int Count);

    public sealed record Address(string PostCode);

    public sealed record Order(
        long OrderId,
        Stage Stage,
        Stage[] Stages,
        decimal Total,
        DateTimeOffset? PaidAt,
        List<string> Tags,
        List<Line> Lines,
        Address? ShipTo)
    {
        public string? Note { get; init; }
    }
}
