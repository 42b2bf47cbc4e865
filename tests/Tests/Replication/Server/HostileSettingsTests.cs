namespace CdcService.Tests;

/// <summary>
/// Runs cdc as a role whose default settings all work against it, in a database where a schema on the role's search
/// path shadows built-in names.
/// </summary>
[Trait("Suite", "Core")]
public sealed class HostileSettingsTests
{
    private const string Schema = """
        create table items (
            id int primary key, note text, at timestamptz, day date, span interval, bytes bytea, ratio float8, words text[]);
        insert into items
            select g, e'a\\b''c', '2026-03-04 05:06:07+00', '2026-03-04', '1 day -2 hours', '\x00ff', 0.1::float8 + 0.2, '{a,NULL}'
            from generate_series(1, 50) g;
        create table parted (id text primary key) partition by range (id);
        create table parted_rest partition of parted default;
        insert into parted values (e'a\\'), ('b');
        create schema trap;
        create function trap.spring() returns bool language plpgsql as $$ begin raise 'a user''s function was run'; end $$;
        do $$
        declare
            type text;
            operator text;
        begin
            foreach type in array '{oid,name,text,int4,int8,int2,tid,pg_lsn,"\"char\""}'::text[] loop
                execute format('create function trap.compare(%s, %1$s) returns bool return trap.spring()', type);
                foreach operator in array '{=,<,>,<=,>=,<>}'::text[] loop
                    execute format('create operator trap.%s (leftarg = %s, rightarg = %2$s, function = trap.compare)', operator, type);
                end loop;
            end loop;
        end $$;
        create function trap.current_setting(text) returns bool return trap.spring();
        create function trap.unnest(oid[]) returns bool return trap.spring();
        create function trap.pg_is_in_recovery() returns bool return trap.spring();
        create view trap.pg_class as select trap.spring();
        create domain trap.text as bool;
        create domain trap.oid as bool;
        grant usage on schema trap to public
        """;

    private static readonly string[] Defaults =
    [
        "search_path = trap, pg_catalog",
        "datestyle = 'German, DMY'",
        "intervalstyle = sql_standard",
        "timezone = 'Asia/Kathmandu'",
        "bytea_output = escape",
        "extra_float_digits = -10",
        "client_encoding = LATIN1",
        "standard_conforming_strings = off",
        "backslash_quote = off",
        "array_nulls = off",
        "transform_null_equals = on",
        "quote_all_identifiers = on",
        "timezone_abbreviations = 'Australia'",
        "xmloption = document",
        "default_transaction_read_only = on",
        "default_transaction_isolation = serializable",
        "default_transaction_deferrable = on",
        "statement_timeout = 1",
        "lock_timeout = 1",
        "idle_in_transaction_session_timeout = 100",
        "idle_session_timeout = 100",
        "exit_on_error = on",
        "client_min_messages = debug5",
        "plan_cache_mode = force_generic_plan",
        "enable_partition_pruning = off",
        "enable_tidscan = off",
        "enable_seqscan = off",
        "enable_indexscan = off",
        "synchronous_commit = off",
        "check_function_bodies = off",
        "row_security = on",
        "application_name = theirs",
        "work_mem = '64kB'",
        "logical_decoding_work_mem = '64kB'",
    ];

    [Fact]
    public async Task On_a_primary_every_part_works_as_with_the_servers_defaults()
    {
        await using var rig = await Rig.CreateAsync(Schema);
        await MakeHostileAsync(rig);
        rig.Options.StateConnection = rig.Options.Source.Connection;
        rig.Options.Source.DdlTrigger = true;
        rig.Options.Sinks.Add(rig.Sqlite());
        rig.Options.Sinks.Add(Sinks.BuiltInSinks.Audit("audit", new() { Connection = rig.Options.Source.Connection }));

        await ExerciseAsync(
            rig,
            replayed: () => Task.CompletedTask,
            "create table added (id int primary key); insert into added values (1)");

        await rig.AssertMirrorsAsync(rig.Sink, "added");
    }

    [Fact]
    public async Task On_a_standby_too()
    {
        await using var rig = await Rig.OnOwnServerAsync(
            $"{Schema}; create publication cdc for all tables with (publish_via_partition_root)");
        Assert.SkipWhen(rig.Server.Version < 16, "Decoding on a standby came in PostgreSQL 16.");
        var role = await MakeHostileAsync(rig);
        await using var standby = await rig.Server.CopyAsync(asStandby: true, "hot_standby_feedback = on");
        rig.Options.Source.Connection = rig.Db.UrlAt(standby.Port, role);
        rig.Options.Sinks.Add(rig.Sqlite());

        // A standby can only create a slot once the primary has logged its running transactions.
        rig.Start();
        await rig.Until(async () =>
        {
            await rig.Db.ExecuteAsync("select pg_log_standby_snapshot()");
            return rig.Log.Count("Streaming") > 0;
        });
        await rig.ReceivedAsync(52);
        await rig.StopAsync();

        await ExerciseAsync(rig, ReplayedAsync, "");

        async Task ReplayedAsync()
        {
            var end = await rig.Db.WalEndAsync();
            await standby.Database(rig.Db.Name).Until($"select pg_last_wal_replay_lsn() >= '{end}'");
        }
    }

    [Fact]
    public async Task A_users_event_trigger_finds_its_table_on_the_databases_search_path()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create schema app; create table app.ddl_log (tag text)");
        await rig.Db.ExecuteAsync($"""
            create function log_ddl() returns event_trigger language plpgsql as 'begin insert into ddl_log values (tg_tag); end';
            alter database {rig.Db.Name} set search_path = app, public;
            create event trigger log_ddl on ddl_command_end execute function log_ddl()
            """);
        rig.Options.StateConnection = rig.Db.Url;
        rig.Options.Source.DdlTrigger = true;

        await rig.CaptureAsync("insert into items values (1)");
        rig.Options.Source.Tables = ["app.ddl_log"];
        await rig.CatchUpAsync();

        Assert.Equal(["ddl_log"], await rig.Db.ColumnAsync<string>("select tablename::text from pg_publication_tables"));
    }

    [Fact]
    public async Task A_role_that_becomes_another_by_default_replicates_as_itself()
    {
        await using var rig = await Rig.CreateAsync();
        var role = await rig.ConnectAsAsync();
        await rig.Db.ExecuteAsync(
            $"create role owner_{role}; grant owner_{role} to {role}; alter table items owner to owner_{role};"
            + $" grant create on database {rig.Db.Name} to owner_{role}; alter role {role} set role = owner_{role}");

        Assert.Empty(await DoctorFixes.FailuresAsync(rig));
        Assert.Single(await rig.CaptureAsync("insert into items values (1)"));
        await rig.BackfillAsync("items");
        await rig.CatchUpAsync();
        Assert.Equal(2, rig.Sink.Count);
    }

    private static async Task<string> MakeHostileAsync(Rig rig)
    {
        var role = await rig.ConnectAsAsync("superuser");
        var settings = Defaults.Concat(rig.Server.Version >= 17 ? ["transaction_timeout = 200"] : []);
        await rig.Db.ExecuteAsync(settings.Select(setting => $"alter role {role} set {setting}"));
        return role;
    }

    private static async Task ExerciseAsync(Rig rig, Func<Task> replayed, string ddl)
    {
        Assert.Empty(await DoctorFixes.FailuresAsync(rig));
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "update items set note = (select string_agg(md5(g::text), '') from generate_series(1, 500) g) where id = 1",
            "update items set ratio = 1 / 3.0 where id < 3",
            "update parted set id = id || 'x'",
            "alter table items add extra int default 7",
            ddl);
        await replayed();
        await rig.CatchUpAsync();
        await rig.BackfillAsync("items", where: "id in (select id from items)");
        await rig.CatchUpAsync();

        await rig.AssertMirrorsAsync(rig.Sink, "items", "parted");
        Assert.True((await rig.VerifyAsync("index")).IsOk);
        Assert.Equal(0, rig.Log.Count("Connecting again") + rig.Log.Count("Trying again"));
    }
}
