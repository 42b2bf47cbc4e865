using System.Collections.Concurrent;
using System.Diagnostics.Metrics;
using CdcService.Hosting;
using Microsoft.Extensions.DependencyInjection;
using Microsoft.Extensions.Diagnostics.HealthChecks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class WorkerTests
{
    private const string Tables = $"""
        {Rig.Items}; create table secrets (id int primary key);
        create schema shop; create table shop.orders (id int primary key); insert into shop.orders values (1)
        """;

    [Fact]
    public async Task A_new_pipeline_publishes_what_its_handlers_need_and_follows_them()
    {
        await using var rig = await Rig.CreateAsync(Tables);
        var orders = new ConcurrentQueue<RowChange<Key>>();

        Assert.Equal(["items"], await PublishedAsync(rig, cdc => OnItems(cdc)));
        rig.LoseState();
        Assert.Equal(["items"], await PublishedAsync(rig, cdc => OnItems(cdc)));
        await using (var worker = await Worker.StartAsync(rig, cdc => OnItems(cdc.OnChange("shop.orders", Worker.Into(orders)))))
            await worker.Until(() => !orders.IsEmpty);
        Assert.Equal(["orders"], await PublishedAsync(rig, cdc => cdc.OnChange("shop.orders", Worker.Into<Key>())));
        Assert.Equal(["items", "secrets"], await PublishedAsync(rig, cdc => OnItems(cdc.AddSubscribers())));
    }

    [Fact]
    public async Task A_pipeline_that_has_run_with_all_of_public_keeps_it_even_without_its_state()
    {
        await using var rig = await Rig.CreateAsync(Tables);
        string[] all = ["items", "secrets"];

        Assert.Equal(all, await PublishedAsync(rig, cdc => OnItems(cdc).Options.Source.Tables = ["public.*"]));
        Assert.Equal(all, await PublishedAsync(rig, cdc => OnItems(cdc)));
        rig.LoseState();
        Assert.Equal(all, await PublishedAsync(rig, cdc => OnItems(cdc)));

        // The first release left no identity in the state, and no mark in the comment.
        foreach (var losesState in new[] { false, true })
        {
            File.Delete(Path.Combine(rig.Options.StateDirectory, "identity.json"));
            await rig.Db.ExecuteAsync($"comment on publication cdc is 'Managed by cdc for the slot {rig.Slot}'");
            if (losesState)
                rig.LoseState();
            Assert.Equal(all, await PublishedAsync(rig, cdc => OnItems(cdc)));
        }
    }

    [Fact]
    public async Task The_health_check_and_the_meter_follow_a_handler_that_fails_recovers_and_stops()
    {
        await using var rig = await Rig.CreateAsync();
        var measured = new ConcurrentQueue<string>();
        using var listener = new MeterListener { InstrumentPublished = Listen };
        listener.SetMeasurementEventCallback<double>((instrument, _, tags, _) => Note(instrument, tags.ToArray()));
        listener.SetMeasurementEventCallback<long>((instrument, _, tags, _) => Note(instrument, tags.ToArray()));
        listener.Start();
        var isBroken = true;
        await using var worker = await Worker.StartAsync(rig, cdc => cdc
            .OnChange<Noted>("items", (_, _, _) => Volatile.Read(ref isBroken) ? throw new IOException("SECRET") : Task.CompletedTask)
            .OnChange("items", Worker.Into<Key>()));
        await worker.StreamingAsync();
        await BecomesAsync(HealthStatus.Healthy);

        await rig.Db.ExecuteAsync("insert into items values (1, 'a')");
        Assert.Contains("\"Noted.items\" is in the state Retrying", await BecomesAsync(HealthStatus.Degraded));
        Volatile.Write(ref isBroken, false);
        await worker.Until(() => measured.Contains("cdc.changes Noted.items public.items insert"));
        await BecomesAsync(HealthStatus.Healthy);
        await rig.Db.ExecuteAsync("insert into items values (2, null)");
        Assert.Contains("\"Noted.items\" is in the state Stopped", await BecomesAsync(HealthStatus.Unhealthy));

        Assert.Contains("cdc.handler.duration Noted.items System.IO.IOException", measured);
        Assert.Contains("cdc.handler.duration Noted.items", measured);

        static void Listen(Instrument instrument, MeterListener listener)
        {
            if (instrument.Meter.Name == CdcTelemetry.Name)
                listener.EnableMeasurementEvents(instrument);
        }

        void Note(Instrument instrument, KeyValuePair<string, object?>[] tags)
        {
            if (rig.Slot.Equals(tags[0].Value))
                measured.Enqueue($"{instrument.Name} {string.Join(' ', tags[1..].Select(tag => tag.Value))}");
        }

        async Task<string> BecomesAsync(HealthStatus status)
        {
            HealthReportEntry report = default;
            await worker.Until(async () => (report = await worker.HealthAsync()).Status == status);
            Assert.DoesNotContain("SECRET", $"{report.Description} {string.Concat(report.Data.Values)}");
            return report.Description!;
        }
    }

    [Fact]
    public async Task A_handler_that_is_far_behind_degrades_the_health_and_an_ended_pipeline_fails_it()
    {
        await using var rig = await Rig.CreateAsync();
        var mayEnd = new TaskCompletionSource();
        await using var worker = await Worker.StartAsync(
            rig,
            cdc => cdc.OnChange<Noted>("items", (_, _, _) => mayEnd.Task),
            services => services.AddHealthChecks().AddCdc("lag", maxLag: TimeSpan.FromMilliseconds(100)));
        await worker.StreamingAsync();
        var checks = worker.Services.GetRequiredService<HealthCheckService>();

        await rig.Db.ExecuteAsync("insert into items values (1, 'a')", "insert into items values (2, null)");
        await worker.Until(async () => (await checks.CheckHealthAsync()).Entries["lag"].Description!.Contains("s behind"));
        mayEnd.SetResult();
        await worker.FailureAsync();

        var health = await worker.HealthAsync();
        Assert.Equal((HealthStatus.Unhealthy, "Stopped"), (health.Status, health.Data[rig.Slot]));
    }

    [Fact]
    public async Task Handlers_and_subscribers_can_wait_until_queries_see_a_change()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        var eager = new RecordingSink();
        var changes = new ConcurrentQueue<RowChange<Key>>();
        await using var worker = await Worker.StartAsync(rig, cdc =>
        {
            cdc.OnChange("items", Worker.Into(changes)).AddSubscribers().WaitUntilVisible();
            cdc.Options.Sinks.Add(eager.Register("eager"));
        });
        await worker.StreamingAsync();
        using var subscription = worker.Services.GetRequiredService<ChangeHub>().Subscribe(WhenSlow.Wait);
        var notice = subscription.FirstAsync().AsTask();
        await SetStandbysAsync("absent");
        await rig.Db.Until("select current_setting('synchronous_standby_names') = 'absent'");

        var commit = rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.WaitingAsync("waiting for a synchronous standby");
        Assert.Equal((1, 0, false), (eager.Count, changes.Count, notice.IsCompleted));

        await SetStandbysAsync("");
        await Task.WhenAll(commit, notice, worker.Until(() => !changes.IsEmpty)).InTime();

        Task SetStandbysAsync(string names) =>
            rig.Db.ExecuteAsync($"alter system set synchronous_standby_names = '{names}'", "select pg_reload_conf()");
    }

    [Fact]
    public async Task A_worker_ends_with_the_exit_codes_of_cdc()
    {
        await using var rig = await Rig.OnOwnServerAsync("create table products (id int primary key, name text, price numeric)");

        Assert.Equal(2, await ExitCodeAsync("No such syntax", "connection"));
        Assert.Equal(2, await ExitCodeAsync(rig.Db.Url, "No column is named like UnitPrice"));
        await rig.Db.ExecuteAsync("alter table products rename price to unit_price");
        using (var app = Start(rig.Db.Url))
        {
            await Wait.Until(() => app.HasExited || app.Output.Contains("Streaming"));
            await rig.Db.ExecuteAsync("insert into products values (1, 'Cup', 8)");
            await Wait.Until(() => app.HasExited || app.Output.Contains("Evicted product 1"));
            app.Send(PosixSignalNumber.Terminate);
            Assert.Equal(0, await app.ExitAsync());
        }

        await rig.Db.ExecuteAsync("insert into products values (2, 'Pot', 'NaN')");
        Assert.Equal(1, await ExitCodeAsync(rig.Db.Url, "does not fit Decimal"));
        await rig.DropSlotAsync();
        Assert.Equal(3, await ExitCodeAsync(rig.Db.Url, "cdc resync"));

        ChildProcess Start(string connection) => new(
            Path.Combine(AppContext.BaseDirectory, "CacheInvalidator"),
            [connection],
            start => start.WorkingDirectory = rig.Cdc.Directory.Root);

        async Task<int> ExitCodeAsync(string connection, string message)
        {
            using var app = Start(connection);
            var code = await app.ExitAsync();
            Assert.Contains(message, app.Output + app.Errors);
            return code;
        }
    }

    private static CdcBuilder OnItems(CdcBuilder cdc) => cdc.OnChange("items", Worker.Into<Key>());

    private static async Task<List<string>> PublishedAsync(Rig rig, Action<CdcBuilder> configure)
    {
        await using var worker = await Worker.StartAsync(rig, configure);
        await worker.StreamingAsync();
        return await rig.Db.ColumnAsync<string>("select tablename::text from pg_publication_tables order by 1");
    }

    public sealed record Key(int Id);

    public sealed record Noted(int Id, string Note);
}
