using System.Text.Json.Nodes;
using CdcService.Replication.Diagnosis;
using CdcService.Replication.Errors;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>Tests a source that loses changes which were already delivered, and harmless events that only look like that.</summary>
public sealed class LostHistoryTests
{
    [Theory]
    [InlineData("promoted", "promoted while it was behind")]
    [InlineData("restored", "lacks the transaction that committed at")]
    public async Task With_the_state_in_the_source_the_sinks_show_that_both_went_back(string how, string cause)
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        rig.Use(rig.Sqlite(), rig.Audit());
        await rig.CaptureAsync("insert into items values (0)");

        // A copy of the files has the slot, as a standby with a failover slot does.
        await using var behind = await rig.Server.CopyAsync(asStandby: how == "promoted");
        await (how == "promoted" ? behind.PromoteAsync() : Task.CompletedTask);
        await rig.CaptureAsync("insert into items select generate_series(1, 1000)");
        await rig.Server.ReplaceWithAsync(behind);
        await rig.Db.ExecuteAsync(
            "insert into items select generate_series(2001, 2100)",
            "insert into items select generate_series(3001, 6000)");

        await rig.FailsAsync(CdcErrorKind.Gap, cause);
        Assert.Equal(1001, rig.AuditRecords().Count);
        await Assert.ThrowsAsync<GapException>(() => rig.VerifyAsync("index", repairs: true));

        await rig.ResyncAsync();
        await rig.CatchUpAsync();
        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Null(await Fold.Of(rig.AuditRecords()).DifferenceAsync(rig.Db, "items"));
        Assert.Contains(cause, (string)JsonNode.Parse(rig.AuditRecords()[1001])!["content"]!);
    }

    [Fact]
    public async Task Lines_that_a_killed_service_had_not_acknowledged_show_that_the_server_went_back()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        rig.Use(BuiltInSinks.File("copy", rig.Cdc.Directory["out"]));
        await rig.CaptureAsync("insert into items values (0)");
        await using var backup = await rig.Server.CopyAsync(asStandby: false);
        var bookmark = rig.Cdc.Directory[".out.bookmark"];
        var acknowledged = File.ReadAllLines(bookmark)[0];
        await rig.CaptureAsync("insert into items values (1)");

        File.WriteAllLines(bookmark, [acknowledged, File.ReadAllLines(bookmark)[1]]);
        await rig.Server.ReplaceWithAsync(backup);
        await rig.Db.ExecuteAsync("insert into items select generate_series(2, 3000)");

        await rig.FailsAsync(CdcErrorKind.Gap, "lacks the transaction that committed at");
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task A_restored_server_is_a_gap_however_much_it_has_written_since_and_the_gap_stands_until_it_is_cleared(bool runsAtOnce)
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.ConfigureProgram();
        await rig.Cdc.CatchUpAsync();
        await using var backup = await rig.Server.CopyAsync(asStandby: false);
        await rig.Db.ExecuteAsync("insert into items select generate_series(1, 1000)");
        await rig.Cdc.CatchUpAsync();
        await rig.Server.ReplaceWithAsync(backup);
        if (runsAtOnce)
            Assert.Equal(3, (await rig.Cdc.RunAsync("run")).Code);
        await rig.Db.ExecuteAsync(
            "insert into items select generate_series(2001, 2500)",
            "insert into items select generate_series(3001, 6000)");

        var (code, _, errors) = await rig.Cdc.RunAsync("run");

        Assert.Equal(3, code);
        Assert.Contains(runsAtOnce ? "has not been dealt with" : "lacks the transaction", errors);
        Assert.Equal(1000, rig.Cdc.Lines().Count);
        var status = JsonNode.Parse((await rig.Cdc.RunAsync("status", "--json")).Output)!;
        Assert.Contains("restored from a backup", (string?)status["gap"]!["message"]);
        Assert.Equal(1, (await rig.Cdc.RunAsync("doctor")).Code);
        Assert.Equal(2, (await rig.Cdc.RunAsync("resync")).Code);
        Assert.Equal(0, (await rig.Cdc.RunAsync("resync", "--yes")).Code);
        await rig.Cdc.CatchUpAsync();
        Assert.Null(await Fold.Of(rig.Cdc.Lines()).DifferenceAsync(rig.Db, "items"));
        Assert.DoesNotContain(rig.Cdc.Lines(), line => line.Contains("truncate"));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task A_server_that_lost_no_delivered_change_is_no_gap_and_nothing_that_it_writes_anew_is_skipped(bool isPromoted)
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; create schema other; create table other.noise (n int)");
        await rig.CaptureAsync("insert into items values (1)");
        await using var behind = await rig.Server.CopyAsync(asStandby: isPromoted);
        await (isPromoted ? behind.PromoteAsync() : Task.CompletedTask);

        // The checkpoint moves on past writes that no sink takes.
        await rig.CaptureAsync("insert into other.noise select generate_series(1, 20000)");
        await rig.Server.ReplaceWithAsync(behind);
        await rig.Db.ExecuteAsync(
            "insert into items values (2)",
            "insert into other.noise select generate_series(1, 40000)",
            "insert into items values (3)");
        await rig.CatchUpAsync();

        Assert.Equal([1, 2, 3], rig.Sink.Ids);
    }

    [Fact]
    public async Task A_crash_that_moves_the_slot_back_is_shown_to_be_no_gap()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.Sinks.Add(rig.Sqlite());
        await rig.CatchUpAsync();
        await using var before = await rig.Server.CopyAsync(asStandby: false);
        var restoreState = await FileBackup.TakeAsync(rig.Options.StateDirectory);
        await rig.CaptureAsync("insert into items values (1)");

        // As after a power cut on both machines: the server has its log, and neither it nor cdc had saved the position.
        await rig.Server.StopAsync("immediate");
        await ChildProcess.RunAsync("cp", ["-a", Path.Combine(before.DataDirectory, "pg_replslot"), rig.Server.DataDirectory]);
        await rig.Server.StartAgainAsync();
        await restoreState();
        await rig.CaptureAsync("insert into items values (2)");

        Assert.Equal(1, rig.Log.Count("Checking that the server still has"));
        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Fact]
    public async Task A_wrong_address_and_a_publication_that_is_renamed_for_a_while_without_writes_are_not_remembered()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.CatchUpAsync();

        rig.Options.Source.Connection = rig.Server.Database().Url;
        await rig.FailsAsync(CdcErrorKind.Gap, "Check source.connection");
        rig.Options.Source.Connection = rig.Db.Url;
        await rig.Db.ExecuteAsync("alter publication cdc rename to other");
        await rig.FailsAsync(CdcErrorKind.Gap, "Undo the rename");
        await rig.Db.ExecuteAsync("alter publication other rename to cdc");

        Assert.Single(await rig.CaptureAsync("insert into items values (1)"));
    }

    [Theory]
    [Trait("Suite", "Core")]
    [InlineData("stopped")]
    [InlineData("in bulk")]
    [InlineData("running")]
    public async Task A_change_that_is_made_while_the_publication_has_another_name_is_a_gap(string when)
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create schema other; create table other.noise (n int)");
        rig.Options.Source.BulkReadBytes = when == "in bulk" ? 65536 : 0;
        rig.Options.PrefersBulk = true;
        rig.Options.Source.PollInterval = TimeSpan.FromHours(1);
        await (when == "running" ? rig.StartAsync() : rig.CatchUpAsync());

        await rig.Db.ExecuteAsync("alter publication cdc rename to other", "insert into items values (1)");
        var afterInsert = await rig.Db.WalEndAsync();
        await rig.Db.ExecuteAsync(
            "alter publication other rename to cdc",
            "insert into other.noise select generate_series(1, 5000)",
            "insert into items values (2)");

        await rig.FailsAsync(CdcErrorKind.Gap, "had another name");
        await rig.FailsAsync(CdcErrorKind.Gap, "has not been dealt with");
        Assert.Equal(when == "in bulk", rig.Log.Count("in bulk") > 0);
        Assert.True(await rig.ConfirmedAsync() < afterInsert);
        Assert.Empty(rig.Sink.Ids);
    }

    [Fact]
    public async Task A_library_that_is_missing_for_a_moment_is_tried_again()
    {
        await using var rig = await Rig.CreateAsync("create extension ltree; create table items (id int primary key, path ltree)");
        var library = await rig.Db.ScalarAsync<string>("select setting || '/ltree.so' from pg_config where name = 'PKGLIBDIR'");
        var link = Path.Combine(rig.Server.DataDirectory, $"{rig.Slot}.so");
        await rig.Db.ExecuteAsync($"update pg_proc set probin = '{link}' where proname = 'ltree_out'");
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1, 'a.b')");

        rig.Start();
        await rig.Until(() => rig.Log.Count("could not access file") > 1);
        File.CreateSymbolicLink(link, library);

        await rig.ReceivedAsync(1);
    }

    [Fact]
    public async Task A_slot_that_times_out_during_the_snapshot_is_foreseen_by_the_doctor_and_named_with_its_reason()
    {
        await using var rig = await Rig.OnOwnServerAsync($"{Rig.Items}; insert into items values (1)");
        Assert.SkipWhen(rig.Server.Version < 18, "idle_replication_slot_timeout came in PostgreSQL 18.");
        await rig.Db.ExecuteAsync("alter system set idle_replication_slot_timeout = '1s'", "select pg_reload_conf()");
        var findings = await Doctor.RunAsync(rig.Options, default);
        Assert.Equal(Verdict.Warning, findings.Single(finding => finding.Check == "slot_timeout").Verdict);

        // The snapshot waits for the sink, whose buffer the first rows fill.
        await rig.Db.ExecuteAsync("insert into items select generate_series(2, 20000)");
        rig.Options.Sinks[0].BufferBytes = 1;
        rig.Sink.Withhold();
        rig.Start();
        await rig.Until(async () =>
        {
            await rig.Db.ExecuteAsync("select pg_current_xact_id()", "checkpoint");
            return await rig.Db.ScalarAsync<bool>("select exists (select from pg_replication_slots where invalidation_reason is not null)");
        });
        rig.Sink.Release();

        var error = await rig.FailsAsync(CdcErrorKind.Gap, "invalidation_reason idle_timeout");
        Assert.DoesNotContain("max_slot_wal_keep_size", error.Message);
    }
}
