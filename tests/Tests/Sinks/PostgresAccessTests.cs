using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>Which targets the postgres sink writes to, and with what rights.</summary>
[Trait("Suite", "Once")]
public sealed class PostgresAccessTests
{
    [Fact]
    public async Task The_doctor_names_what_would_stop_the_sink_and_its_fixes_are_enough()
    {
        await using var trial = await ReplicaTrial.CreateAsync(
            $"{Rig.Items}; create table made (id int primary key); create table log (n int); insert into items values (1, 'a')",
            "revoke create on schema public from public; create table log as select 1 as n;"
            + "create table items (id int primary key, note text, own int not null)");
        var rig = trial.Rig;

        trial.Options.Connection = rig.Db.Url;
        Assert.Contains("source's own database", Assert.Single(await DoctorFixes.FailuresAsync(rig)).Message);
        await rig.FailsAsync(CdcErrorKind.Configuration, "source's own database");
        Assert.False(await rig.Db.ScalarAsync<bool>("select to_regclass('cdc.replica_position') is not null"));

        await trial.ConnectAsWriterAsync();
        var advice = "";
        for (var round = 0; round < 3; round++)
        {
            var found = string.Join(' ', (await DoctorFixes.FailuresAsync(rig)).Select(finding => finding.Message));
            await trial.Target.ExecuteAsync(DoctorFixes.StatementsIn(found));
            advice += found;
        }

        Assert.Contains("DROP NOT NULL", advice);
        Assert.Contains("public.log has no key", advice);
        await rig.FailsAsync(CdcErrorKind.Failure, "public.log has no key");
        await trial.Target.ExecuteAsync("delete from log");
        Assert.Empty(await DoctorFixes.FailuresAsync(rig));
        await trial.ApplyAsync();
        await trial.AssertEqualAsync("items", "made", "log");
    }

    [Fact]
    public async Task Two_directions_do_not_loop_and_the_program_logs_in_over_TLS()
    {
        await using var trial = await ReplicaTrial.OnAsync(await Rig.OnOwnServerAsync(), Rig.Items);
        var rig = trial.Rig;
        var data = rig.Server.DataDirectory;
        var files = rig.Cdc.Directory;
        using var authority = Certificates.Write(files["ca"], "authority");
        Certificates.Write(Path.Combine(data, "server"), "localhost", authority).Dispose();
        await File.WriteAllLinesAsync(
            Path.Combine(data, "pg_hba.conf"), ["hostssl all writer all scram-sha-256", "host all postgres all trust"]);
        await rig.Db.ExecuteAsync("create role writer superuser login password 'hunter2'");
        await rig.Server.RestartWithAsync("ssl = on");

        // The program goes from the second database to the first, and a pipeline in this process the other way.
        var connection = $"host=localhost port={rig.Server.Port} dbname={rig.Db.Name} user=writer password=${{PASSWORD}}"
            + $" sslmode=verify-full sslrootcert={files["ca.crt"]}";
        rig.Cdc.Configure(new
        {
            source = new { connection = trial.Target.Url, slot = "back", snapshot = "never" },
            state = new { directory = "back" },
            sinks = new[] { new { type = "postgres", connection, excludeOrigins = new[] { "cdc_*" } } },
        });
        rig.Cdc.Environment["PASSWORD"] = "hunter3";
        var (code, _, errors) = await rig.Cdc.RunAsync("run", "--until-caught-up");
        Assert.Equal(2, code);
        Assert.Contains("Check the user and the password", errors);
        Assert.DoesNotContain("hunter", errors);

        rig.Cdc.Environment["PASSWORD"] = "hunter2";
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        trial.Sink.Rules.SkippedOrigins.Add("cdc_*");
        await rig.Cdc.CatchUpAsync();
        await trial.ApplyAsync();
        await trial.ApplyAsync("insert into items values (1, 'first')");
        await trial.Source.ExecuteAsync("update items set note = 'newer'");
        await trial.Target.ExecuteAsync("insert into items values (2, 'second')");
        await rig.Cdc.CatchUpAsync();
        var written = await trial.Target.ScalarAsync<string>("select xmin::text from items where id = 2");
        await trial.ApplyAsync();

        await trial.AssertEqualAsync("items");
        Assert.Equal(["newer", "second"], await trial.Source.ColumnAsync<string>("select note from items order by id"));
        Assert.Equal(written, await trial.Target.ScalarAsync<string>("select xmin::text from items where id = 2"));

        // With no room for its origin, the sink runs only if it is not one of two directions.
        await trial.Target.Until("select not exists (select from pg_stat_activity where application_name = 'cdc')");
        await trial.Target.ExecuteAsync(
            "select pg_replication_origin_drop(roname) from pg_replication_origin",
            """
            select pg_replication_origin_create(name), pg_replication_origin_advance(name, '0/1')
            from generate_series(1, coalesce(current_setting('max_active_replication_origins', true),
                                             current_setting('max_replication_slots'))::int) number, concat('other', number) name
            """);
        await rig.FailsAsync(CdcErrorKind.Configuration, "cannot set a replication origin");
        trial.Sink.Rules.SkippedOrigins.Clear();
        await trial.ApplyAsync("insert into items values (3, 'third')");
        await trial.AssertEqualAsync("items");
        Assert.Equal(1, rig.Log.Count("Warning: The sink \"copy\" cannot set a replication origin"));
    }

    [Fact]
    public void A_table_whose_rows_would_merge_or_whose_name_would_be_cut_is_refused()
    {
        var sink = BuiltInSinks.Postgres("copy", new() { Connection = "" }, new() { Connection = "" });
        sink.Rules.Tables.Add(new TableRule(["merged"]) { Masks = { ["id"] = Mask.KeepLast(1) } });

        Assert.Null(sink.WhyPassedOver(Synthetic.Table()));
        Assert.Contains("rows would be merged", sink.WhyPassedOver(Synthetic.Table("merged")));
        Assert.Contains("1 to 63 bytes", sink.WhyPassedOver(Synthetic.Table(second: new string('é', 32))));
    }

    [Fact]
    public async Task A_refill_keeps_the_rows_that_were_there_before_and_a_repair_that_is_asked_for_removes_them()
    {
        await using var trial = await ReplicaTrial.CreateAsync(
            $"{Rig.Items}; create table made (id int primary key); insert into items values (1, 'a'); insert into made values (1)",
            $"{Rig.Items}; insert into items values (99, 'own')");
        await trial.Rig.StartAsync();
        await trial.Rig.LoggedAsync("has extra rows");
        await trial.Target.ExecuteAsync("insert into made values (7)", "vacuum full made");
        await trial.Source.ExecuteAsync("insert into made values (2)");
        await trial.ConvergedAsync("made");
        await trial.Rig.Until(() => trial.Rig.Log.Count("has extra rows") == 2);
        await trial.Rig.StopAsync();

        Assert.Equal([1, 99], await trial.Target.ColumnAsync<int>("select id from items order by id"));
        Assert.True((await trial.Rig.VerifyAsync("copy", repairs: true)).IsOk);
        await trial.AssertEqualAsync("items");
    }

    [Fact]
    public async Task One_of_two_directions_does_not_overwrite_its_peer_with_a_refill()
    {
        const string Schema = $"{Rig.Items}; create table log (n int); alter table log replica identity full";
        await using var trial = await ReplicaTrial.CreateAsync(Schema, Schema);
        trial.Rig.Options.Source.Snapshot = SnapshotMode.Never;
        trial.Sink.Rules.SkippedOrigins.Add("cdc_*");
        await trial.ApplyAsync();
        await trial.ApplyAsync("insert into items values (1, 'older')");
        await trial.Target.ExecuteAsync("update items set note = 'newer'; insert into log values (1)", "vacuum full items");
        await trial.ApplyAsync();

        Assert.Equal(2, trial.Rig.Log.Count("They are not sent again"));
        Assert.Equal("(newer,1)", await trial.Target.ScalarAsync<string>("select (note, n)::text from items, log"));
    }

    [Fact]
    public async Task Duplicate_keys_are_reported_and_the_functions_of_the_source_are_not_called()
    {
        await using var trial = await ReplicaTrial.CreateAsync(
            $"""
            {Rig.Items}; insert into items values (1, 'a');
            create function public.current_setting(text) returns text language plpgsql as 'begin raise division_by_zero; end';
            """,
            "create table items (id int, note text); insert into items values (1, 'a'), (1, 'a')");
        await trial.Source.ExecuteAsync($"alter database {trial.Source.Name} set search_path = public, pg_catalog");
        trial.Rig.Options.Source.Snapshot = SnapshotMode.Never;
        await trial.ApplyAsync();

        Assert.Equal(1, trial.Rig.Log.Count("that have the same key"));
        Assert.False((await trial.Rig.VerifyAsync("copy")).IsOk);
        await trial.Target.ExecuteAsync("delete from items where ctid = (select min(ctid) from items)");
        Assert.True((await trial.Rig.VerifyAsync("copy")).IsOk);
    }
}
