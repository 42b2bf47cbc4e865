using System.Text.RegularExpressions;

namespace CdcService.Tests;

public sealed class BulkReadTests
{
    private const string Transactions = """
        do $$ begin for t in 0 .. 199 loop
            insert into items select g, md5(g::text) from generate_series(t * 10, t * 10 + 9) g;
            update items set id = -id - 1 where id = t * 10;
            delete from items where id = t * 10 + 1;
            perform pg_logical_emit_message(t % 2 = 0, 'app', 'é' || t);
            commit;
        end loop; end $$
        """;

    [Theory]
    [InlineData(1, 10, 1)]
    [InlineData(3, 10, 3)]
    [InlineData(4, 5, 2)]
    [Trait("Suite", "Core")]
    public async Task A_backlog_read_in_bulk_gives_the_very_events_that_the_stream_does_leaves_a_slot_free_and_releases_its_WAL(
        int workers, int slots, int copies)
    {
        await using var rig = await CreateAsync($"max_replication_slots = {slots}");
        rig.Options.Source.BulkReadWorkers = workers;
        await rig.Db.ExecuteAsync($"select pg_copy_logical_replication_slot('{rig.Slot}', 'streamed')");
        await using (var open = await rig.Db.OpenAsync())
        {
            await open.RunAsync("begin; insert into items values (5000, 'spans many parts')");
            await rig.Db.ExecuteAsync(
                Transactions,
                "select pg_logical_emit_message(true, 'cdc.context', '{}'); insert into items values (5001)");
            await open.RunAsync("commit");
        }

        await rig.Db.ExecuteAsync("alter table items add n int", "insert into items values (5002)", "checkpoint");
        var end = await rig.Db.WalEndAsync();
        await rig.CatchUpAsync();
        var inBulk = rig.Sink.Lines;

        Assert.Equal((1, 0), (rig.Log.Count("in bulk"), rig.Log.Count("left to the stream")));
        var slotCopies = Regex.Matches(rig.Server.Log, @"decoding for slot ""cdc_bulk_\w+")
            .Select(match => match.Value)
            .Distinct();
        Assert.Equal(copies, slotCopies.Count());
        Assert.True(StreamStart(rig) >= end);
        Assert.True(await rig.Db.ScalarAsync<bool>(
            $"select '{end}' - restart_lsn < 10000 from pg_replication_slots where slot_name = '{rig.Slot}'"));
        await rig.Db.Until("select count(*) = 2 from pg_replication_slots");

        rig.Options.Source.Slot = "streamed";
        rig.Options.Source.BulkReadBytes = 0;
        rig.Options.StateDirectory = rig.Cdc.Directory["streamed"];
        await rig.CatchUpAsync();
        Assert.Equal(2603, inBulk.Count);
        Assert.Equal(inBulk, rig.Sink.Lines.Skip(inBulk.Count));
    }

    [Theory]
    [InlineData(256, false)]
    [InlineData(32, true)]
    public async Task Before_any_trial_only_a_backlog_of_many_parts_is_begun_in_bulk(int partKilobytes, bool isInBulk)
    {
        await using var rig = await CreateAsync();
        rig.Options.PrefersBulk = false;
        rig.Options.TrialTime = TimeSpan.FromHours(1);
        rig.Options.Source.BulkReadBytes = partKilobytes * 1024;
        await rig.Db.ExecuteAsync(Transactions);

        await rig.CatchUpAsync();

        Assert.Equal(isInBulk, rig.Log.Count("in bulk") > 0);
        await AssertWholeAsync(rig);
    }

    [Fact]
    public async Task A_backlog_that_builds_up_behind_an_open_stream_is_read_both_ways_in_turn_and_each_change_comes_once()
    {
        await using var rig = await CreateAsync();
        rig.Options.TrialTime = TimeSpan.FromMilliseconds(6);
        rig.Options.Sinks[0].BufferBytes = 1 << 20;
        await rig.Db.ExecuteAsync("select pg_replication_origin_create('long ago')");
        await rig.StartAsync();

        // How far the stream gets between two measurements is chance, so backlogs follow until both switches have happened.
        var first = 0;
        await rig.Until(async () =>
        {
            rig.Sink.Withhold();
            await rig.Db.ExecuteAsync($"""
                do $$ begin
                    perform pg_replication_origin_session_setup('long ago');
                    for t in {first} .. {first + 1999} loop
                        perform pg_replication_origin_xact_setup('0/1', '2020-01-01');
                        insert into items select g, md5(g::text) from generate_series(t * 10, t * 10 + 9) g;
                        commit;
                    end loop;
                    perform pg_replication_origin_session_reset();
                end $$
                """);
            first += 2000;
            rig.Sink.Release();
            await rig.ReceivedAsync(first * 10);
            return rig.Log.Count("in bulk") > 0 && rig.Log.Count("it may be the faster way") > 0;
        });

        await rig.SettleAsync();
        Assert.Equal(0, rig.Log.Count("Not streaming"));
        await AssertWholeAsync(rig);
    }

    [Fact]
    public async Task Nothing_that_a_sink_has_not_acknowledged_is_confirmed_and_a_stuck_sink_ends_the_bulk_read()
    {
        await using var rig = await CreateAsync();
        rig.Options.Sinks[0].BufferBytes = 10_000;
        rig.Options.Source.Timeout = TimeSpan.FromSeconds(1);
        await rig.Db.ExecuteAsync("insert into items values (5000)");
        var firstCommit = await rig.Db.WalEndAsync();
        await rig.Db.ExecuteAsync(Transactions);
        rig.Sink.Withhold();
        await rig.StartAsync();

        Assert.Equal(1, rig.Log.Count("left to the stream"));
        Assert.True(await rig.ConfirmedAsync() < firstCommit);
        await rig.Db.Until("select count(*) = 1 from pg_replication_slots");
        rig.Sink.Release();
        await rig.SettleAsync();
        await AssertWholeAsync(rig);
    }

    [Theory]
    [InlineData("insert into items select g, repeat('x', 200) from generate_series(5000, 7000) g")]
    [InlineData("insert into items values (5000, repeat('x', 5000000))")]
    public async Task A_large_transaction_or_value_is_left_to_the_stream(string large)
    {
        await using var rig = await CreateAsync("logical_decoding_work_mem = 256kB");
        await rig.Db.ExecuteAsync(Transactions);
        var before = await rig.Db.WalEndAsync();
        await rig.Db.ExecuteAsync(large);
        var after = await rig.Db.WalEndAsync();
        await rig.Db.ExecuteAsync("insert into items values (9000)");
        await rig.CatchUpAsync();

        Assert.InRange(StreamStart(rig).Value, before.Value - 1000, after.Value - 1);
        await AssertWholeAsync(rig);
    }

    [Theory]
    [InlineData("max_replication_slots = 1", "all replication slots are in use")]
    [InlineData("temp_file_limit = 128kB", "temp_file_limit")]
    public async Task A_server_that_refuses_is_streamed_from(string setting, string cause)
    {
        await using var rig = await CreateAsync(setting);
        rig.Options.Source.BulkReadBytes = 1 << 20;
        rig.Options.Source.Connection = $"{rig.Db.Url}?options=-c%20work_mem%3D64kB";
        await rig.Db.ExecuteAsync("insert into items select g, repeat('x', 1000) from generate_series(5000, 5500) g", Transactions);
        await rig.CatchUpAsync();

        Assert.Equal(1, rig.Log.Count(cause));
        await AssertWholeAsync(rig);
    }

    [Fact]
    public async Task A_role_with_no_connection_for_every_worker_still_reads_in_bulk()
    {
        await using var rig = await CreateAsync();
        await rig.Db.ExecuteAsync("create role few login replication connection limit 4; grant select on items to few", Transactions);
        rig.Options.Source.BulkReadWorkers = 4;
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, "few");
        await rig.CatchUpAsync();

        Assert.Contains("too many connections for role", rig.Server.Log);
        Assert.Contains("decoding for slot \"cdc_bulk_", rig.Server.Log);
        await AssertWholeAsync(rig);
    }

    [Fact]
    public async Task A_spool_directory_that_cannot_be_written_leaves_the_backlog_to_the_stream()
    {
        await using var rig = await CreateAsync();
        rig.Options.SpoolDirectory = rig.Cdc.Directory["file"];
        await File.WriteAllTextAsync(rig.Options.SpoolDirectory, "");
        rig.Options.Source.BulkReadBytes = 8 << 20;
        await rig.Db.ExecuteAsync("insert into items select g, repeat('x', 1000) from generate_series(1, 3000) g");
        await rig.CatchUpAsync();

        Assert.Equal(1, rig.Log.Count("the spool directory cannot take it"));
        await AssertWholeAsync(rig);
    }

    [Fact]
    public async Task A_stop_in_a_bulk_read_confirms_and_the_next_run_repeats_nothing()
    {
        await using var rig = await CreateAsync();
        await rig.Db.ExecuteAsync(Transactions);
        var before = await rig.ConfirmedAsync();
        rig.Options.Sinks[0].BufferBytes = 10_000;
        rig.Sink.Withhold();
        rig.Start();
        await rig.ReceivedAsync(1);
        var stopping = rig.StopAsync();
        rig.Sink.Release();
        await stopping;

        Assert.True(await rig.ConfirmedAsync() > before);
        await rig.CatchUpAsync();
        await AssertWholeAsync(rig);
    }

    private static async Task<Rig> CreateAsync(params string[] settings)
    {
        var rig = await Rig.OnOwnServerAsync(Rig.Items, settings);
        rig.Options.Source.BulkReadBytes = 0;
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        await rig.CatchUpAsync();
        rig.Options.Source.BulkReadBytes = 32 * 1024;
        rig.Options.PrefersBulk = true;
        return rig;
    }

    private static Lsn StreamStart(Rig rig)
    {
        var lastStart = Regex.Matches(rig.Log.ToString(), @"Streaming .* from (\S+),")[^1];
        return Lsn.Parse(lastStart.Groups[1].Value);
    }

    private static async Task AssertWholeAsync(Rig rig)
    {
        var ids = rig.Sink.Changes.ConvertAll(change => change.Position);
        Assert.Equal(ids.Distinct().Order(), ids);
        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }
}
