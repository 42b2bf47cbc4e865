using CdcService.Replication.Delivery;
using CdcService.Replication.Events;
using CdcService.Replication.State;

namespace CdcService.Tests;

public sealed class AcknowledgementTests
{
    [Fact]
    public async Task The_slot_stays_put_while_one_sink_withholds_its_acknowledgement_and_moves_when_it_is_given()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.Connection += "?options=-c%20wal_sender_timeout%3D5s";
        var prompt = rig.AddSink("prompt");
        await rig.StartAsync();
        rig.Sink.Withhold();

        await rig.Db.ExecuteAsync("insert into items values (1)", "insert into items values (2)");
        await rig.Until(() => rig.Sink.Count == 2 && prompt.Count == 2);
        await rig.NextStatusUpdateAsync();
        var held = await rig.ConfirmedAsync();
        await rig.Db.ExecuteAsync("create temporary table more_wal (n int)");
        await rig.NextStatusUpdateAsync();
        await rig.NextStatusUpdateAsync();

        Assert.Equal(held, await rig.ConfirmedAsync());
        Assert.True(held <= rig.Sink.Changes[0].Position.Lsn);
        rig.Sink.Release();
        await rig.SettleAsync();
        Assert.True(await rig.ConfirmedAsync() > rig.Sink.Changes[1].Position.Lsn);
    }

    [Fact]
    public async Task What_is_confirmed_is_exactly_the_end_of_the_commit_record()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            $"select pg_copy_logical_replication_slot('{rig.Slot}', 'witness')",
            "insert into items values (1)",
            "insert into items values (2)");
        var ends = await rig.Db.ColumnAsync<string>(
            "select lsn::text "
            + "from pg_logical_slot_peek_binary_changes('witness', null, null, 'proto_version', '1', 'publication_names', 'cdc') "
            + "where get_byte(data, 0) = ascii('C')");
        rig.Options.Sinks[0].BatchBytes = 1;
        rig.Options.DrainTimeout = TimeSpan.Zero;
        rig.Sink.OnWrite = batch => batch[0].Key!.Value.Get<int>("id") == 2 ? Acknowledgement.When(new TaskCompletionSource().Task) : null;

        await rig.StartAsync();
        await rig.Until(async () => await rig.ConfirmedAsync() >= Lsn.Parse(ends[^2]) && rig.Sink.Count == 2);
        await rig.StopAsync();

        Assert.Equal(Lsn.Parse(ends[^2]), await rig.ConfirmedAsync());
    }

    [Fact]
    public async Task A_partly_acknowledged_transaction_is_not_confirmed_and_its_rest_arrives_after_a_restart()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Sinks[0].BatchBytes = 1;
        rig.Options.DrainTimeout = TimeSpan.Zero;
        rig.Sink.OnWrite = batch => batch[0].Position.Ordinal > 4 ? Acknowledgement.When(new TaskCompletionSource().Task) : null;
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 10)");
        await rig.Until(() => rig.Sink.Count == 10 && File.ReadAllText(rig.Cdc.Directory[".cdc/state.json"]).Contains("-0000000004"));
        await rig.StopAsync();
        Assert.True(await rig.ConfirmedAsync() <= rig.Sink.Changes[0].Position.Lsn);

        rig.Sink.OnWrite = null;
        await rig.CatchUpAsync();

        Assert.Equal([5, 6, 7, 8, 9, 10], rig.Sink.Ids.Skip(10));
        Assert.Equal(rig.Sink.Lines[4..10], rig.Sink.Lines[10..]);
    }

    [Fact]
    public async Task A_failed_sink_is_opened_again_and_gets_everything_after_its_last_acknowledgement()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 4)");
        rig.Options.Sinks[0].BatchBytes = 1;
        var late = new TaskCompletionSource();
        rig.Sink.OnWrite = batch => (rig.Sink.Opened, batch[0].Position.Ordinal) switch
        {
            (2, 2) => Acknowledgement.When(late.Task),
            (2, 4) when late.TrySetException(new IOException("lost")) => null,
            (3, 3) => throw new IOException("refused"),
            _ => null,
        };

        await rig.CatchUpAsync();

        Assert.Equal([1, 2, 3, 4, 2, 3, 4], rig.Sink.Ids);
        Assert.Equal((4, 2), (rig.Sink.Opened, rig.Log.Count("The sink main failed")));
    }

    [Fact]
    public async Task A_permanent_failure_names_the_sink_and_the_event_and_confirms_nothing_of_it()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        Position refused = default;
        rig.Sink.OnWrite = batch =>
        {
            refused = batch[0].Position;
            throw new SinkException("It is too purple.") { Position = refused };
        };

        var error = await rig.FailsAsync(CdcErrorKind.Failure, "It is too purple.");

        Assert.Contains($"\"main\" stopped at event {refused}", error.Message);
        Assert.True(await rig.ConfirmedAsync() <= refused.Lsn);
    }

    [Fact]
    public async Task Batches_are_bounded_in_bytes_and_reading_pauses_at_the_buffer_size()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.Connection += "?options=-c%20wal_sender_timeout%3D5s";
        rig.Options.Sinks[0].BatchBytes = 50_000;
        rig.Options.Sinks[0].BufferBytes = 1_000_000;
        await rig.StartAsync();
        rig.Sink.Withhold();

        await rig.Db.ExecuteAsync("insert into items select g, repeat('x', 1000) from generate_series(1, 20000) g");
        await rig.ReceivedAsync(500);
        await rig.NextStatusUpdateAsync();

        Assert.InRange(rig.Sink.BatchBytes.Sum(), 500_000, 1_600_000);
        rig.Sink.Release();
        await rig.ReceivedAsync(20000);
        Assert.InRange(rig.Sink.BatchBytes.Max(), 25_000, 50_000);
        Assert.Equal(Enumerable.Range(1, 20000), rig.Sink.Ids);
    }

    [Fact]
    public async Task A_sink_that_stalls_past_wal_sender_timeout_keeps_its_connection()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.Db.ExecuteAsync($"alter database {rig.Db.Name} set wal_sender_timeout = '3s'");
        rig.Options.Sinks[0].BufferBytes = 1;
        await rig.StartAsync();
        rig.Sink.Withhold();
        var inserts = Enumerable.Range(0, 20)
            .Select(n => $"insert into items select {n} * 1000 + g, repeat('x', 1000) from generate_series(1, 1000) g");
        await rig.Db.ExecuteAsync(inserts);

        var stalledAt = await rig.Db.ScalarAsync<string>("select now()::text");
        await rig.Db.Until(
            $"select reply_time > timestamptz '{stalledAt}' + interval '7s' "
            + $"from pg_stat_replication join pg_replication_slots on active_pid = pid where slot_name = '{rig.Slot}'");
        rig.Sink.Release();

        await rig.ReceivedAsync(20000);
        Assert.Equal(1, rig.Log.Count("Streaming"));
    }

    [Fact]
    public async Task An_unacknowledged_message_outside_any_transaction_holds_the_slot()
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.Connection += "?options=-c%20wal_sender_timeout%3D5s";
        await rig.StartAsync();
        rig.Sink.Withhold();

        await rig.Db.ExecuteAsync("select pg_logical_emit_message(false, 'app', 'x')", "create temporary table flush_it (n int)");
        await rig.ReceivedAsync(1);
        await rig.NextStatusUpdateAsync();
        await rig.NextStatusUpdateAsync();

        Assert.True(await rig.ConfirmedAsync() < rig.Sink.Changes[0].Position.Lsn);
        rig.Sink.Release();
        await rig.SettleAsync();
    }

    [Fact]
    public void Progress_without_changes_does_not_pile_up_behind_a_sink_that_is_stuck()
    {
        var registration = new SinkRegistration("stuck", _ => default);
        var route = new Route(registration, new SinkQueue(registration), default);
        var buffer = new ChangeBuffer();
        buffer.Add(Synthetic.Table(), new Position(new Lsn(1), 1), 1);
        route.Offer(buffer, Checkpoint.At(new Lsn(2)), isMidTransaction: false);
        var stuck = route.Queue.TakeBatch()!;

        for (ulong lsn = 3; lsn <= 100_000; lsn++)
        {
            route.Offer(new ChangeBuffer(), Checkpoint.At(new Lsn(lsn)), isMidTransaction: false);
            Assert.Null(route.Queue.TakeBatch());
        }

        Assert.True(route.Queue.HasRoom);
        Checkpoint earned = default;
        route.Queue.Acknowledge(stuck, (_, _) => { });
        route.Queue.Acknowledge(route.Queue.TakeBatch()!, (checkpoint, _) => earned = checkpoint);
        Assert.Equal(new Lsn(100_000), earned.Resume);
    }
}
