using CdcService.Replication.Diagnosis;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>Each fix is applied as it is printed. Then the doctor must find no failure, and the pipeline must work.</summary>
public sealed class DoctorTests
{
    private const string Rows = $"{Rig.Items}; insert into items values (1, 'a')";

    [Fact]
    public async Task The_servers_settings_are_fixed()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rows, "wal_level = replica", "max_replication_slots = 0", "max_wal_senders = 0");
        if (rig.Server.Version >= 18)
            await rig.Server.RestartWithAsync("idle_replication_slot_timeout = 60");
        List<string> checks = ["wal_level", "slots", "senders", "wal_limit"];
        if (rig.Server.Version >= 18)
            checks.Add("slot_timeout");

        foreach (var check in checks)
            await DoctorFixes.ApplyAsync(rig, check);
        await rig.Server.RestartWithAsync();

        Assert.All(await Doctor.RunAsync(rig.Options, default), finding => Assert.True(finding.Verdict == Verdict.Ok, $"{finding}"));
        await AssertReadyAsync(rig);
    }

    [Fact]
    public async Task A_role_with_no_rights_gets_them_all_and_never_a_superusers_role()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rows}; create schema \"Odd; one\"; create table \"Odd; one\".t (id int primary key)");
        var role = await rig.ConnectAsAsync("connection limit 1");
        await rig.Db.ExecuteAsync($"create role owner_{role}; alter table items owner to owner_{role}");
        rig.Options.Source.Tables = ["*.*"];
        rig.Options.StateConnection = rig.Options.Source.Connection;
        rig.Options.Sinks.Add(BuiltInSinks.Audit("audit", new() { Connection = rig.Options.Source.Connection, Table = "public.audit" }));
        Assert.Contains("CONNECTION LIMIT", string.Concat((await DoctorFixes.FailuresAsync(rig)).Select(finding => finding.Message)));
        await rig.Db.ExecuteAsync($"alter role {role} connection limit 4; revoke create on schema public from public");

        var advice = "";
        foreach (var check in new[] { "connections", "replication", "state", "sink audit", "publication" })
            advice += await DoctorFixes.ApplyAsync(rig, check);

        Assert.Contains($"GRANT owner_{role} TO", advice);
        Assert.DoesNotContain("GRANT postgres", advice);
        await AssertReadyAsync(rig);
    }

    [Theory]
    [InlineData("grant select (id, note) on items to {0}", "ctid")]
    [InlineData("grant select on items to {0}; alter table items enable row level security", "BYPASSRLS")]
    [InlineData("", "GRANT SELECT ON")]
    public async Task What_a_copy_needs_is_found_with_the_copys_own_query(string rights, string fix)
    {
        await using var rig = await Rig.CreateAsync($"{Rows}; create publication cdc for table items");
        var role = await rig.ConnectAsAsync();
        await rig.Db.ExecuteAsync(rights.Replace("{0}", role), $"alter table items owner to pg_monitor");

        Assert.Contains(fix, await DoctorFixes.ApplyAsync(rig, "tables", role: fix == "BYPASSRLS" ? "none" : "pg_monitor"));

        await AssertReadyAsync(rig);
    }

    [Fact]
    public async Task With_one_connection_allowed_run_stops_at_once_and_says_how_many_it_needs()
    {
        await using var rig = await Rig.CreateAsync($"{Rows}; create publication cdc for table items; grant select on items to public");
        await rig.ConnectAsAsync("replication connection limit 1");

        var error = await rig.FailsAsync(CdcErrorKind.Failure, "CONNECTION LIMIT");
        await rig.Db.ExecuteAsync(DoctorFixes.StatementsIn(error.Message));

        await AssertReadyAsync(rig);
    }

    [Fact]
    public async Task A_keyless_table_whose_updates_a_publication_breaks_is_named()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rows}; create table bag (n int); insert into bag values (1); create publication cdc for all tables");
        await Assert.ThrowsAnyAsync<Npgsql.PostgresException>(() => rig.Db.ExecuteAsync("update bag set n = 2"));

        Assert.Contains("The application's updates and deletes of public.bag fail", await DoctorFixes.ApplyAsync(rig, "publication"));

        await rig.Db.ExecuteAsync("update bag set n = 2");
    }

    [Fact]
    public async Task A_filter_of_the_users_that_breaks_updates_is_named()
    {
        await using var rig = await Rig.CreateAsync(Rows);
        Assert.SkipWhen(rig.Server.Version < 15, "Row filters came in PostgreSQL 15.");
        await rig.Db.ExecuteAsync("create publication cdc for table items where (note = 'a')");

        var findings = await Doctor.RunAsync(rig.Options, default);
        Assert.Contains(findings, finding => finding.Message.Contains("updates and deletes of public.items fail, since its row filter"));
    }

    [Fact]
    public async Task Without_snapshots_the_right_to_read_is_asked_only_for_a_sink_that_fetches_values()
    {
        await using var rig = await Rig.CreateAsync($"{Rows}; create publication cdc for table items");
        await rig.ConnectAsAsync();
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        Assert.Empty(await DoctorFixes.FailuresAsync(rig));

        rig.Options.Sinks[0].Unchanged = UnchangedValues.Fetch;

        Assert.Contains("GRANT SELECT", Assert.Single(await DoctorFixes.FailuresAsync(rig)).Message);
    }

    [Fact]
    public async Task A_standby_without_feedback_gets_the_fix()
    {
        await using var rig = await Rig.OnOwnServerAsync();
        await using var standby = await rig.Server.CopyAsync(asStandby: true);
        rig.Options.Source.Connection = rig.Db.UrlAt(standby.Port);

        await standby.Database().ExecuteAsync(DoctorFixes.StatementsIn(await AdviceAsync()));

        await Wait.Until(async () => (await AdviceAsync()).Contains("no primary_slot_name"));

        async Task<string> AdviceAsync()
        {
            var findings = await Doctor.RunAsync(rig.Options, default);
            return findings.Single(finding => finding.Check == "feedback").Message;
        }
    }

    [Fact]
    public async Task A_wildcard_leaves_out_an_extensions_tables()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rows}; create table spatial_ref_sys (srid int primary key); insert into spatial_ref_sys values (1);"
            + " alter extension plpgsql add table spatial_ref_sys");
        var role = await rig.ConnectAsAsync();
        await rig.Db.ExecuteAsync($"alter table items owner to {role}; grant create on database {rig.Db.Name} to {role}");

        await AssertReadyAsync(rig);

        Assert.DoesNotContain("read spatial_ref_sys", rig.Sink.Summary);
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task Tails_advice_works_when_it_is_followed()
    {
        await using var rig = await Rig.CreateAsync();
        var role = await rig.ConnectAsAsync();
        await rig.Db.ExecuteAsync($"alter table items owner to {role}");
        var (code, _, errors) = await rig.Cdc.RunAsync("tail", rig.Options.Source.Connection);
        Assert.Equal(1, code);
        var grant = DoctorFixes.StatementsIn(errors)[0];
        var unescaped = errors.Replace("\\\"", "\"").Replace("\\u0022", "\"");
        var create = DoctorFixes.StatementsIn(unescaped)[1];
        Assert.Contains("add --publication cdc_tail", errors);

        await rig.Db.ExecuteAsync(create);
        using (var named = rig.Cdc.Start("tail", rig.Options.Source.Connection, "--publication", "cdc_tail"))
            await named.LoggedAsync("Streaming");
        await rig.Db.ExecuteAsync(grant);
        using var plain = rig.Cdc.Start("tail", rig.Options.Source.Connection);
        await plain.LoggedAsync("Streaming");
    }

    [Theory]
    [InlineData("postgres://postgres@127.0.0.1:{0}/missing")]
    [InlineData("postgres://nobody_at_all@127.0.0.1:{0}/postgres")]
    [InlineData("postgres://postgres@127.0.0.1:{0}/postgres?sslmode=require")]
    public async Task An_error_of_connecting_names_the_address(string connection)
    {
        await using var rig = await Rig.CreateAsync();
        rig.Options.Source.Connection = connection.Replace("{0}", $"{rig.Server.Port}");

        Assert.Contains($"127.0.0.1:{rig.Server.Port}", Assert.Single(await DoctorFixes.FailuresAsync(rig)).Message);
    }

    [Fact]
    [Trait("Suite", "Once")]
    public async Task Each_managed_service_is_known_by_its_role_and_gets_only_fixes_that_it_allows()
    {
        await using var rig = await Rig.OnOwnServerAsync(Rows, "wal_level = replica");
        await rig.ConnectAsAsync(attributes: "");
        (string Marks, string[] Expected)[] services =
        [
            ("create role rds_superuser", ["Amazon RDS", "rds.logical_replication to 1 in the instance's", "GRANT rds_replication"]),
            ("create function pg_catalog.aurora_version() returns text return ''", ["Amazon Aurora", "in the cluster's parameter group"]),
            ("create role cloudsqlsuperuser", ["Google Cloud SQL", "flag cloudsql.logical_decoding to on", "REPLICATION;"]),
            ("create role azure_pg_admin", ["Azure Database", "server parameter wal_level to logical", "read-only on Azure"]),
            ("create role supabase_admin", ["Supabase", "direct connection", "supabase postgres-config update"]),
            ("create role neon_superuser", ["on Neon", "cannot grant that by SQL", "about 40 hours"]),
        ];

        foreach (var (marks, expected) in services)
        {
            await rig.Db.ExecuteAsync(marks);
            var report = string.Join('\n', await Doctor.RunAsync(rig.Options, default));
            Assert.All(expected, text => Assert.True(report.Contains(text), $"{text} is not in:\n{report}"));
            Assert.DoesNotContain("ALTER SYSTEM", report);
        }
    }

    private static async Task AssertReadyAsync(Rig rig)
    {
        Assert.Empty(await DoctorFixes.FailuresAsync(rig));
        await rig.CaptureAsync("insert into items values (2, 'b')");
        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }
}
