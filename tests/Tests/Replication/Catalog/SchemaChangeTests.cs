namespace CdcService.Tests;

public sealed class SchemaChangeTests
{
    private const string Parted = """
        create table items (id int primary key, note text) partition by range (id);
        create table low partition of items for values from (0) to (10);
        create table high partition of items for values from (10) to (20);
        insert into items values (1), (11)
        """;

    [Fact]
    public async Task Each_event_has_the_schema_of_its_moment_in_a_backlog_whose_table_and_types_are_gone()
    {
        await using var rig = await Rig.CreateAsync("""
            create type mood as enum ('sad'); create type pair as (a int, b text); create domain score as int[];
            create table items (id int primary key, n int, feeling mood, pairs pair[], scores score);
            alter table items replica identity full
            """);

        await rig.CaptureAsync(
            "insert into items values (1, 1, 'sad', array[(1, 'x')::pair], '{1}')",
            "alter type mood add value 'glad'",
            "alter table items drop pairs, drop scores, add extra bool",
            "insert into items values (2, 2, 'glad', true)",
            "alter table items rename n to m; alter table items alter m type text, drop feeling; insert into items values (3, '3')",
            "create domain flag as bool; alter table items rename to things; alter table things alter extra type flag; "
            + "insert into things values (4, '4', false)",
            "drop table things; drop type mood, pair; drop domain score, flag");

        Assert.Equal(
        [
            """items {"id":1} {"id":1,"n":1,"feeling":"sad","pairs":[{"a":1,"b":"x"}],"scores":[1]}""",
            """items {"id":2} {"id":2,"n":2,"feeling":"glad","extra":true}""",
            """items {"id":3} {"id":3,"m":"3","extra":null}""",
            """things {"id":4} {"id":4,"m":"4","extra":false}""",
        ], rig.Sink.Events.Select(e => $"{e["table"]} {e["key"]!.ToJsonString()} {e["after"]!.ToJsonString()}"));
    }

    [Theory]
    [InlineData(true)]
    [InlineData(false)]
    public async Task An_altered_composite_takes_effect_at_the_right_event(bool isLive)
    {
        await using var rig = await Rig.CreateAsync("create type pair as (a int, b int); create table items (id int primary key, p pair)");
        rig.Options.Source.AutoBackfill = false;
        await rig.CatchUpAsync();
        (string Ddl, string Value, string Json)[] steps =
        [
            ("", "(1,2)", """{"a":1,"b":2}"""),
            ("alter type pair rename attribute b to c", "(1,2)", """{"a":1,"c":2}"""),
            ("alter type pair add attribute d text", "(1,2,x)", """{"a":1,"c":2,"d":"x"}"""),
            ("alter type pair drop attribute a", "(2,x)", """{"c":2,"d":"x"}"""),
        ];
        if (isLive)
            await rig.StartAsync();

        foreach (var (id, step) in steps.Index())
        {
            await rig.Db.ExecuteAsync(
                $"insert into items values ({-id - 1}, '{steps[Math.Max(id - 1, 0)].Value}')",
                step.Ddl,
                $"insert into items values ({id}, '{step.Value}')");
            await (isLive ? rig.ReceivedAsync((2 * id) + 2) : rig.CatchUpAsync());
        }

        var expected = steps.SelectMany((step, id) => new[] { steps[Math.Max(id - 1, 0)].Json, step.Json });
        Assert.Equal(expected, rig.Sink.Events.Select(e => e["after"]!["p"]!.ToJsonString()));
    }

    [Fact]
    public async Task A_composite_whose_shape_came_and_went_unseen_is_written_as_its_text()
    {
        await using var rig = await Rig.CreateAsync("create type pair as (a int, b int); create table items (id int primary key, p pair)");
        rig.Options.Source.AutoBackfill = false;

        await rig.CaptureAsync(
            "alter type pair drop attribute b",
            "alter type pair add attribute c text",
            "insert into items values (1, (1, 'flat'))",
            "alter type pair add attribute d int");

        Assert.Equal("(1,flat)", (string?)Assert.Single(rig.Sink.Events)["after"]!["p"]);
    }

    [Fact]
    public async Task Without_snapshots_a_table_that_is_created_later_still_loses_none_of_its_rows()
    {
        await using var rig = await Rig.CreateAsync("create table old (id int primary key); insert into old values (1)");
        rig.Options.Source.Snapshot = SnapshotMode.Never;

        await rig.CaptureAsync($"{Rig.Items}; insert into items values (2)");

        Assert.Equal(["read items"], rig.Sink.Summary);
    }

    [Theory]
    [InlineData(Rig.Items, "alter table items add flag bool default true", false)]
    [InlineData(Rig.Items, "alter table items add serial_number serial", false)]
    [InlineData(Rig.Items, "alter table items alter note type text using 'converted'", false)]
    [InlineData(Rig.Items, "alter table items alter id type bigint using id + 100", true)]
    [InlineData(Rig.Items, "update items set note = id; alter table items drop constraint items_pkey, add primary key (note)", true)]
    [InlineData(Rig.Items, "drop table items; create table items (id int primary key); insert into items values (7)", true)]
    [InlineData(
        Rig.Items,
        "create table fresh (id int primary key); insert into fresh values (7); "
        + "alter table items rename to old; alter table fresh rename to items",
        true)]
    [InlineData("create table items (id int, note text)", "update items set note = 'missed'; alter table items add primary key (id)", true)]
    [InlineData(
        "create type mood as enum ('sad'); create table items (id int primary key, m mood default 'sad')",
        "alter type mood rename value 'sad' to 'blue'",
        false)]
    [InlineData(Rig.Items, "alter table items rename note to remark", false)]
    [InlineData(Rig.Items, "alter table items rename id to item_id", true)]
    [InlineData("create table items (id int primary key, note text default 'old')", "alter table items drop note, add note text", false)]
    [InlineData(Rig.Items, "alter table items rename to away; delete from away where id = 2; alter table away rename to items", true)]
    [InlineData(
        "create type pair as (a int, b int); create table items (id int primary key, p pair default '(1,2)')",
        "alter type pair drop attribute a",
        false)]
    [InlineData(
        Parted,
        "alter table items detach partition low; delete from low where id = 1; "
        + "alter table items attach partition low for values from (0) to (10)",
        true)]
    [InlineData(
        Parted,
        "create table more (like items) partition by list (id); create table sub partition of more default; "
        + "insert into more values (21); alter table items attach partition more default",
        false)]
    [InlineData(Parted, "alter table items add flag bool default true", false)]
    [InlineData(
        Parted,
        "create table more (like items); insert into more values (21); alter table items attach partition more default",
        false)]
    public async Task Ddl_that_changes_rows_without_sending_any_is_followed_by_a_backfill(string schema, string ddl, bool truncates)
    {
        await using var rig = await Rig.CreateAsync($"{schema}; insert into items values (2), (3)");
        await rig.StartAsync();
        await rig.ConvergedAsync("items");
        var reads = rig.Sink.Count;

        await rig.Db.ExecuteAsync(ddl.StartsWith("update", StringComparison.Ordinal) ? ddl.Split("; ") : [ddl]);

        await rig.Until(() => rig.Sink.Summary.Count(change => change == "read items") > reads);
        await rig.ConvergedAsync("items");
        Assert.Equal(truncates, rig.Sink.Summary.Contains("truncate items"));
    }

    [Theory]
    [InlineData(Rig.Items, "alter table items add more text; alter table items alter note type varchar, alter note set default 'x'")]
    [InlineData(Rig.Items, "vacuum full items")]
    [InlineData(Parted, "create table more partition of items default")]
    [InlineData(
        "create table items (id int) partition by list (id); create table two partition of items for values in (2)",
        "create table more (like items); alter table items attach partition more default")]
    public async Task Ddl_that_leaves_rows_alone_starts_no_backfill(string schema, string ddl)
    {
        await using var rig = await Rig.CreateAsync($"{schema}; insert into items values (2)");
        await rig.CatchUpAsync();
        var before = rig.Sink.Count;

        await rig.CaptureAsync(ddl);

        Assert.Equal((before, 0), (rig.Sink.Count, rig.Log.Count("backfill")));
    }

    [Theory]
    [InlineData(
        "alter table items detach partition low; drop table low",
        true,
        "the partition public.low was detached or dropped. Run: cdc backfill --truncate")]
    [InlineData("truncate low", true, "the partition public.low was truncated")]
    [InlineData("alter table items add n int default 1", false, "the column \"n\" was added")]
    public async Task A_backfill_that_is_the_operators_to_start_is_announced_at_each_start_until_it_is(
        string ddl, bool isAutomatic, string notice)
    {
        await using var rig = await Rig.CreateAsync(Parted);
        rig.Options.Source.AutoBackfill = isAutomatic;

        await rig.CaptureAsync(ddl);
        await rig.CatchUpAsync();
        Assert.Equal((2, 2), (rig.Log.Count(notice), rig.Sink.Count));

        await rig.BackfillAsync("items", truncate: true);
        await rig.CatchUpAsync();
        await rig.AssertMirrorsAsync(rig.Sink, "items");
        var announced = rig.Log.Count(notice);
        await rig.CatchUpAsync();
        Assert.Equal(announced, rig.Log.Count(notice));
    }

    [Fact]
    public async Task A_role_that_is_no_superuser_publishes_a_new_table_once_its_open_writer_ends_and_never_blocks_others_for_long()
    {
        await using var rig = await Rig.OnOwnServerAsync("create role app login replication; grant create on schema public to app");
        await rig.Db.ExecuteAsync(
            $"grant create on database {rig.Db.Name} to app",
            "set role app; create table first (id int primary key)");
        rig.Options.Source.Connection = rig.Db.UrlAt(rig.Server.Port, "app");
        rig.Options.Source.Tables = ["first", "public.*"];
        await rig.Db.ExecuteAsync(
            "create schema staging authorization app; set role app; create table staging.items (id int primary key, note text)");
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("alter table staging.items set schema public");
        await using var open = await rig.Db.OpenAsync();
        await open.RunAsync("begin; insert into items values (1, 'from before it was published')");

        await rig.StartAsync();
        await rig.LoggedAsync("Cannot change how public.items is published");
        await rig.Db.ExecuteAsync("set lock_timeout = '10s'; insert into items values (2)");
        await open.RunAsync("commit");
        await rig.LoggedAsync("public.items was added to the publication cdc");
        await rig.Db.ExecuteAsync("update items set note = 'streamed' where id = 2");

        await rig.ConvergedAsync("items");
    }

    [Fact]
    public async Task A_table_that_loses_its_key_accepts_updates_again()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; insert into items values (1)");
        await rig.StartAsync();

        await rig.Db.ExecuteAsync("alter table items drop constraint items_pkey");
        await rig.LoggedAsync("was added to the publication cdc_inserts");

        await rig.Db.ExecuteAsync("update items set note = 'x'");
        Assert.Contains("has no replica identity", rig.Log.ToString());
    }
}
