using CdcService.Replication.Diagnosis;
using CdcService.Replication.Operations;
using CdcService.Replication.Primitives;
using Npgsql;

namespace CdcService.Tests;

[Trait("Suite", "Core")]
public sealed class DdlTriggerTests
{
    [Fact]
    public async Task A_new_table_is_captured_from_its_first_change_while_cdc_is_stopped()
    {
        await using var rig = await StartedOnceAsync();
        rig.Options.Sinks.Add(rig.Audit());

        await rig.CaptureAsync(
            "create table fresh (id int primary key, n int); insert into fresh values (1, 1); update fresh set n = 2",
            "create table late (id int); alter table late add primary key (id); insert into late values (1); delete from late");

        Assert.Equal(
            ["ddl fresh", "insert fresh", "update fresh", "ddl late", "ddl late", "insert late", "delete late", "read fresh"],
            rig.Sink.Summary);
        Assert.Equal(0, rig.Log.Count("early history"));
        Assert.DoesNotContain(rig.AuditRecords(), record => record.Contains("\"ddl\"") || record.Contains("cdc.gap"));
    }

    [Theory]
    [InlineData(
        "create table staging (id int); create table kept (id int); alter table staging set unlogged; insert into kept values (1)")]
    [InlineData(
        "do $$ begin create table staging (id int); create table kept (id int); "
        + "execute format('ALTER TABLE %I SET UNLOGGED', 'sta' || 'ging'); insert into kept values (1); end $$")]
    public async Task A_new_table_can_be_made_unlogged_in_the_transaction_that_creates_it(string migration)
    {
        await using var rig = await StartedOnceAsync();

        await rig.CaptureAsync(migration);

        Assert.Contains("insert kept", rig.Sink.Summary);
    }

    [Theory]
    [InlineData("", "alter table items drop constraint items_pkey")]
    [InlineData("", "alter table items drop id")]
    [InlineData("", "alter table items replica identity nothing")]
    [InlineData("create unique index ident on items (id); alter table items replica identity using index ident", "drop index ident")]
    [InlineData("create domain code as int; alter table items alter id type code", "drop domain code cascade")]
    [InlineData(
        "create table parent (id int); drop table items; create table items (note text, primary key (id)) inherits (parent)",
        "alter table parent drop id")]
    [InlineData(
        "drop table items; create table items (id int, note text) partition by list (id); "
        + "create table one partition of items for values in (1); alter table one replica identity full",
        "create table rest partition of items default")]
    public async Task A_table_that_loses_its_identity_takes_the_next_update(string setUp, string ddl)
    {
        await using var rig = await StartedOnceAsync();
        await rig.CaptureAsync(setUp);
        Assert.Equal(["cdc"], await PublicationsOfAsync(rig, "items"));

        await rig.Db.ExecuteAsync($"{ddl}; update items set note = 'x'");

        Assert.Equal(["cdc_inserts"], await PublicationsOfAsync(rig, "items"));
    }

    [Fact]
    public async Task Only_tables_that_the_configuration_wants_are_published_and_a_filter_survives_a_move()
    {
        await using var rig = await Rig.CreateAsync(
            "create schema shop; create schema other; create table shop.kept (id int primary key, secret text)");
        Assert.SkipWhen(rig.Server.Version < 15, "Filters came in PostgreSQL 15.");
        rig.Options.Source.DdlTrigger = true;
        rig.Options.Source.Tables = ["public.*", "shop.*", "!tmp_*", "!\"it's\"", "!/shop\\.log\\d+/"];
        rig.Options.Source.Filters.Add(new PublicationFilter(["shop.k*"], "id > 0", ["id"]));
        await rig.CatchUpAsync();

        await rig.Db.ExecuteAsync(
            "create table tmpx (); create table tmp_x (); create table \"it's\" (); create table other.t (); "
            + "create table shop.log7 (); create table shop.logs ()",
            "create table shop.keen (id int primary key); create unlogged table fast (); create temporary table brief (); "
            + "alter table shop.kept drop constraint kept_pkey");

        var published = await rig.Db.ColumnAsync<string>(
            "select concat_ws(' ', tablename, case when rowfilter is not null then attnames end, rowfilter) "
            + "from pg_publication_tables where pubname = 'cdc_inserts' order by 1");
        Assert.Equal(["kept {id} (id > 0)", "logs", "tmpx"], published);
        Assert.Empty(await PublicationsOfAsync(rig, "keen"));
    }

    [Fact]
    public async Task Ddl_comes_in_commit_order_with_only_its_own_statement_and_only_for_captured_tables()
    {
        await using var rig = await StartedOnceAsync();
        await rig.Db.ExecuteAsync("create schema private");

        await PsqlAsync(
            rig,
            "insert into items values (1, 'SECRET; alter table items'); -- and; then\n alter table items add a int; "
            + "create table private.t (pin text default 'SECRET'); "
            + "alter table private.t add b text default 'SECRET'; /* now */ alter table items add b int; "
            + "create unique index ab on items (a, b)");
        await PsqlAsync(rig, "do $$ begin perform 'SECRET'; alter table items add c int; end $$");
        await PsqlAsync(rig, "select $x$; alter table SECRET $x$; alter table items add d int");
        await rig.CaptureAsync(
            "begin; alter table items add never int; rollback",
            "alter table items drop d",
            "drop table private.t",
            "drop table items");

        var events = rig.Sink.Events.Select(change =>
            (string)change["op"]! == "ddl" ? $"{change["command"]}: {change["statement"]}" : (string?)change["op"]);
        Assert.Equal(
        [
            "insert",
            "ALTER TABLE: alter table items add a int",
            "ALTER TABLE: alter table items add b int",
            "CREATE INDEX: create unique index ab on items (a, b)",
            "ALTER TABLE: ",
            "ALTER TABLE: ",
            "ALTER TABLE: alter table items drop d",
            "DROP TABLE: drop table items",
        ], events);
    }

    [Fact]
    public async Task A_sink_whose_rules_hide_a_column_gets_the_event_without_the_statement()
    {
        await using var rig = await StartedOnceAsync();
        rig.SetRules("{ 'rules': [{ 'tables': ['items'], 'mask': { 'note': { 'constant': '-' } } }] }");

        await rig.CaptureAsync("alter table items alter note set default 'SECRET'");

        Assert.Equal(("ALTER TABLE", null), (Assert.Single(rig.Sink.Changes).DdlCommand, rig.Sink.Changes[0].DdlStatement));
    }

    [Fact]
    public async Task Another_pipeline_on_the_database_gets_none_of_the_triggers_messages()
    {
        await using var rig = await StartedOnceAsync();
        var sink = new RecordingSink();
        var other = new PipelineOptions
        {
            Source = new() { Connection = rig.Db.Url, Slot = rig.Slot + "_other", Publication = "other" },
            StateDirectory = rig.Cdc.Directory["other"],
            Sinks = { sink.Register("other") },
        };
        await new Pipeline(other).RunUntilCaughtUpAsync().InTime();

        await rig.Db.ExecuteAsync("alter table items add n int", "select pg_logical_emit_message(true, 'cdc.ddl.mine', 'hello')");
        await new Pipeline(other).RunUntilCaughtUpAsync().InTime();

        Assert.Equal("cdc.ddl.mine", Assert.Single(sink.Changes).MessagePrefix);
    }

    [Fact]
    public async Task The_applications_ddl_succeeds_whatever_becomes_of_the_trigger_and_cannot_borrow_its_rights()
    {
        await using var rig = await StartedOnceAsync();
        var role = $"app_{rig.Db.Name}";
        await rig.Db.ExecuteAsync($"create role {role}; grant create on schema public to {role}");
        await using var app = await rig.Db.OpenAsync();
        await app.RunAsync($"""
            set role {role}; set search_path = public, pg_catalog; set standard_conforming_strings = off; set quote_all_identifiers = on;
            create table calls (who name);
            create function format(text, name, regclass, text) returns text language sql
                as 'insert into calls values (current_user) returning null::text';
            create function like_(text, text) returns bool language sql
                as 'insert into calls values (current_user) returning true';
            create operator ~~ (leftarg = text, rightarg = text, function = like_);
            create temporary table pg_publication (pubname name);
            create table "x""; drop table items; --" (id int primary key)
            """);
        Assert.Equal(["cdc"], await PublicationsOfAsync(rig, "x\"; drop table items; --"));
        Assert.Empty(await rig.Db.ColumnAsync<string>("select who::text from calls"));
        await Assert.ThrowsAsync<PostgresException>(() => app.RunAsync($"create table cdc_ddl_{rig.Slot}.mine ()"));

        await rig.Db.ExecuteAsync("drop publication cdc_inserts");
        await app.RunAsync("create table keyless (id int)");
        await rig.Db.ExecuteAsync("drop publication cdc");
        await app.RunAsync("create table keyed (id int primary key); drop table keyless");
    }

    [Fact]
    public async Task The_doctor_offers_it_and_it_goes_when_it_is_switched_off_and_at_teardown()
    {
        await using var rig = await Rig.CreateAsync();
        Assert.Contains(
            await Doctor.RunAsync(rig.Options, default),
            finding => finding is { Check: "ddl_trigger", Verdict: Verdict.Ok } && finding.Message.Contains("\"ddlTrigger\": true"));

        foreach (var isOn in new[] { true, false, true })
        {
            rig.Options.Source.DdlTrigger = isOn;
            await Doctor.RunAsync(rig.Options, default);
            Assert.Equal(isOn ? 0 : 4, await ObjectsAsync());
            await rig.CatchUpAsync();
            Assert.Equal(isOn ? 4 : 0, await ObjectsAsync());
        }

        await StartOver.TearDownAsync(rig.Options, rig.Log, default);
        Assert.Equal(0, await ObjectsAsync());

        Task<long> ObjectsAsync() => rig.Db.ScalarAsync<long>(
            "select (select count(*) from pg_event_trigger) + (select count(*) from pg_namespace where nspname like 'cdc%')");
    }

    [Fact]
    public async Task A_role_that_may_not_install_it_is_told_so_and_can_use_one_that_a_superuser_has_installed()
    {
        await using var rig = await Rig.CreateAsync();
        var role = $"app_{rig.Db.Name}";
        await rig.Db.ExecuteAsync(
            $"create role {role} login replication; grant create on database {rig.Db.Name} to {role}; "
            + $"alter table items owner to {role}");
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, role);
        Assert.DoesNotContain(await Doctor.RunAsync(rig.Options, default), finding => finding.Check == "ddl_trigger");

        rig.Options.Source.DdlTrigger = true;
        Assert.Contains(
            await Doctor.RunAsync(rig.Options, default),
            finding => finding is { Check: "ddl_trigger", Verdict: Verdict.Failure });
        await rig.FailsAsync(CdcErrorKind.Configuration, "Run cdc once with one in source.connection");

        rig.Options.Source.Connection = rig.Db.Url;
        await rig.CatchUpAsync();
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, role);
        await rig.CaptureAsync(
            $"create table fresh (id int primary key); alter table fresh owner to {role}; insert into fresh values (1)");
        Assert.Equal("insert fresh", rig.Sink.Summary[0]);
    }

    private static async Task<Rig> StartedOnceAsync()
    {
        var rig = await Rig.CreateAsync();
        rig.Options.Source.DdlTrigger = true;
        rig.Options.Sinks[0].TakesDdl = true;
        await rig.CatchUpAsync();
        return rig;
    }

    /// <summary>Unlike Npgsql, psql sends all the statements as one query.</summary>
    private static Task<string> PsqlAsync(Rig rig, string query) =>
        ChildProcess.RunAsync(PostgresServer.Tool("psql"), ["-Xq", "-c", query, rig.Db.Url]);

    private static Task<List<string>> PublicationsOfAsync(Rig rig, string table) =>
        rig.Db.ColumnAsync<string>($"select pubname::text from pg_publication_tables where tablename = {Sql.Literal(table)}");
}
