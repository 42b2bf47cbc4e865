using CdcService.Replication.Connections;

namespace CdcService.Tests;

public sealed class SynchronousStandbyTests
{
    private const string IsCdcSynchronous =
        "select exists (select from pg_stat_replication where application_name <> 'standby' and sync_state <> 'async')";

    [Theory]
    [InlineData("*", true)]
    [InlineData("ANY 1 (a, *)", true)]
    [InlineData("2 (\"*\", b)", true)]
    [InlineData("\"a,*\"", false)]
    [InlineData("FIRST 1 (CDC, *)", false)]
    [InlineData("", false)]
    public void Only_a_star_includes_cdc_unasked(string setting, bool includes) =>
        Assert.Equal(includes, new SynchronousStandbys(setting, "cdc").WouldIncludeCdc);

    [Fact]
    public async Task With_a_star_the_first_run_refuses_and_the_doctors_fix_names_the_real_standby()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        await SetAsync(rig, "*");
        await rig.Db.Until("select exists (select from pg_stat_replication where sync_state = 'sync')");

        await rig.FailsAsync(CdcErrorKind.Failure, "List the real standbys by name");
        Assert.Equal(0, await rig.Db.ScalarAsync<long>("select count(*) from pg_replication_slots"));

        await DoctorFixes.ApplyAsync(rig, "synchronous");
        await rig.Db.Until("select current_setting('synchronous_standby_names') = '\"standby\"'");
        Assert.Single(await rig.CaptureAsync("insert into items values (1)"));
    }

    [Fact]
    public async Task A_star_that_comes_with_a_reload_ends_the_stream_so_that_commits_go_on_with_a_sink_down()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        await rig.StartAsync();
        rig.Sink.Withhold();

        await SetAsync(rig, "ANY 1 (*)");
        await rig.WaitingAsync("synchronous_standby_names has a *");
        await rig.Db.ExecuteAsync("insert into items values (1)").InTime();
        Assert.False(await rig.Db.ScalarAsync<bool>(IsCdcSynchronous));

        rig.Sink.Release();
        await SetAsync(rig, "standby");
        await rig.ReceivedAsync(1);
        await rig.Until(async () => (await rig.StatusAsync()).Waits is []);
    }

    [Fact]
    public async Task Listed_by_name_cdc_is_a_synchronous_standby_whose_own_commits_do_not_wait_for_it()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        rig.Options.StateConnection = rig.Db.Url;
        rig.Options.Sinks.Add(Sinks.BuiltInSinks.Audit("audit", new() { Connection = rig.Db.Url }));
        await SetAsync(rig, "cdc");
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("insert into items values (1)").InTime();

        Assert.Equal((1, 1), (rig.Sink.Count, rig.Log.Count("commits wait for every sink")));
    }

    [Fact]
    public async Task A_long_writer_holds_up_no_copy_of_another_table_even_for_a_role_that_cannot_see_its_wait()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Rig.Items}; insert into items values (1); create table other (id int primary key)");
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        await SetAsync(rig, "standby");
        var role = await rig.ConnectAsAsync();
        await rig.Db.ExecuteAsync($"create publication cdc for table items, other; grant select on items, other to {role}");
        rig.Use(rig.Sqlite());
        await rig.CatchUpAsync();
        await using var writer = await rig.Db.OpenAsync();
        await writer.RunAsync("begin; insert into other values (1)");

        rig.Options.Sinks[0].Tables = ["items"];
        await rig.BackfillAsync("items");
        await rig.CatchUpAsync();
        Assert.True((await rig.VerifyAsync("index")).IsOk);

        rig.Options.Sinks[0].Tables = null;
        rig.Start();
        await rig.WaitingAsync("Reading public.other waits for the transaction");
        await writer.RunAsync("commit");
        await rig.Until(async () => (await rig.StatusAsync()).Waits is [] && await rig.IndexDifferenceAsync("other") is null);
    }

    private static async Task SetAsync(Rig rig, string names)
    {
        await rig.Db.ExecuteAsync($"alter system set synchronous_standby_names = '{names}'", "select pg_reload_conf()");
        await rig.Db.Until($"select current_setting('synchronous_standby_names') = '{names}'");
    }
}
