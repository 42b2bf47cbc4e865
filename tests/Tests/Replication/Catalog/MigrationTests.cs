using CdcService.Replication.Diagnosis;

namespace CdcService.Tests;

/// <summary>Each migration runs while cdc is stopped, so no poll sees a step of it.</summary>
public sealed class MigrationTests
{
    internal const string Items =
        "create table items (id int primary key, name text); insert into items select g, 'n' || g from generate_series(1, 20) g";

    private const string Others =
        "create table others (id int primary key, name text); insert into others select g, 'o' from generate_series(15, 30) g";

    private const string Parted = """
        create table items (id int primary key, name text) partition by range (id);
        create table low partition of items for values from (0) to (100); insert into items select g, 'n' from generate_series(1, 20) g
        """;

    private const string Nested = """
        create type mood as enum ('sad', 'glad'); create type pair as (n int, moods mood[]);
        create domain pairs as pair[]; create type nest as (inside pairs);
        create table items (id int primary key, deep nest[]); insert into items values (1, array[row(array[(1, '{sad}')::pair])::nest])
        """;

    private const string Swap =
        "alter table items rename to spare; alter table others rename to items; alter table spare rename to others";

    [Theory]
    [InlineData(
        Items,
        "alter table items drop constraint items_pkey",
        "insert into items values (21, 'keyless')",
        "alter table items add primary key (id)")]
    [InlineData(
        $"{Items}; alter table items replica identity full",
        "alter table items drop constraint items_pkey; update items set id = id + 1; alter table items add primary key (id)")]
    [InlineData(
        Items,
        "alter table items replica identity full, drop constraint items_pkey; update items set id = id + 1; "
        + "alter table items add primary key (id), replica identity default")]
    [InlineData($"{Items}; {Others}", Swap, "delete from items where id = 16; insert into others values (99, 'x')", Swap)]
    [InlineData($"{Items}; {Others}", Swap, "delete from items where id = 16")]
    [InlineData(
        Items,
        "alter table items rename name to title",
        "update items set title = 'x' where id = 1",
        "alter table items rename title to name")]
    [InlineData(
        Items,
        "alter table items add more int",
        "update items set more = 1 where id = 1",
        "alter table items drop more",
        "alter table items add more int")]
    [InlineData(Items, "alter table items drop constraint items_pkey, add primary key (id, name)")]
    [InlineData(Items, "alter table items rename id to item_id")]
    [InlineData(Items, "alter table items alter id type text")]
    [InlineData(
        Items,
        "drop table items; create table items (id int primary key, other bool); insert into items values (3, true), (77, null)")]
    [InlineData(Nested, "alter type mood rename value 'sad' to 'blue'")]
    [InlineData(
        $"{Nested}; {Others}",
        "alter table others add m mood",
        "update others set m = 'sad'",
        "alter type mood rename value 'sad' to 'blue'")]
    [InlineData(
        Parted,
        "create unlogged table high partition of items for values from (100) to (200)",
        "insert into items values (150)",
        "alter table high set logged")]
    [InlineData(Nested, "alter type pair add attribute more int")]
    [InlineData(
        Nested,
        "alter type mood add value 'new'",
        "insert into items values (2, array[row(array[(1, '{new}')::pair])::nest])",
        "alter type mood rename value 'new' to 'newer'")]
    public async Task An_index_converges_without_being_emptied(string schema, params string[] migration)
    {
        await using var rig = await WithIndexAsync(schema);
        var emptied = rig.Options.Sinks[0];
        var truncates = 0;
        rig.Use(new SinkRegistration("index", async token => new Counting(await emptied.OpenAsync(token), () => truncates++))
        {
            RequiresKey = true,
            Reader = emptied.Reader,
        });

        await rig.CaptureAsync(migration);

        var tables = await rig.Db.ColumnAsync<string>(
            "select relname::text from pg_class "
            + "where relnamespace = 'public'::regnamespace and relkind in ('r', 'p') and not relispartition");
        foreach (var table in tables)
            Assert.Null(await rig.IndexDifferenceAsync(table));
        Assert.Equal(0, truncates);
        Assert.Empty((await rig.StatusAsync()).BackfillsDue);
    }

    [Theory]
    [InlineData("alter table items rename to products; delete from products where id = 7", "products")]
    [InlineData("update items set name = 'last'; drop table items", null)]
    [InlineData("create schema away; alter table items set schema away", null)]
    [InlineData(
        "create table whole (like items including all) partition by range (id); alter table whole attach partition items default",
        "whole")]
    public async Task No_rows_stay_under_a_name_that_is_gone(string ddl, string? successor)
    {
        await using var rig = await Rig.CreateAsync($"{Items}; {Others}");
        rig.Options.Sinks.Add(rig.Sqlite());
        rig.Options.Sinks.Add(rig.Audit());

        await rig.CaptureAsync(ddl);

        Assert.Empty(SqliteIndex.Rows(rig.Cdc.Directory["search.db"], "items"));
        Assert.Null(await rig.IndexDifferenceAsync(successor ?? "others"));
        Assert.True((await rig.VerifyAsync("index")).IsOk && (await rig.VerifyAsync("audit")).IsOk);

        // A sink that cannot be read back is emptied only when the operator says so.
        Assert.DoesNotContain("truncate items", rig.Sink.Summary);
        Assert.Contains("cdc backfill --truncate '\"public\".\"items\"'", Assert.Single((await rig.StatusAsync()).BackfillsDue).Value);
        await rig.BackfillAsync("items", truncate: true);
        await rig.CatchUpAsync();
        Assert.Equal(("truncate items", 0), (rig.Sink.Summary[^1], (await rig.StatusAsync()).BackfillsDue.Count));
    }

    [Fact]
    public async Task A_partition_that_a_subtransaction_creates_and_attaches_empties_no_sink()
    {
        await using var rig = await Rig.CreateAsync(Parted);

        await rig.CaptureAsync(
            "begin; savepoint s; create table high (like items including all); "
            + "alter table items attach partition high for values from (100) to (200); "
            + "release s; insert into items values (150); commit");

        Assert.DoesNotContain("truncate items", rig.Sink.Summary);
        await rig.AssertMirrorsAsync(rig.Sink, "items");
    }

    [Theory]
    [InlineData("alter table items rename to products")]
    [InlineData("drop table items; create table items (id int primary key)")]
    public async Task Without_autoBackfill_a_renamed_or_replaced_table_is_only_reported(string ddl)
    {
        await using var rig = await Rig.CreateAsync(Items);
        rig.Options.Source.AutoBackfill = false;

        Assert.Equal(20, (await rig.CaptureAsync(ddl)).Count);
        Assert.NotEmpty((await rig.StatusAsync()).BackfillsDue);
    }

    [Fact]
    public async Task A_table_that_only_leaves_the_configuration_keeps_its_rows_in_the_sink()
    {
        await using var rig = await WithIndexAsync($"{Items}; {Others}");
        await rig.CatchUpAsync();

        rig.Options.Source.Tables = ["others"];
        await rig.CatchUpAsync();

        Assert.Null(await rig.IndexDifferenceAsync());
    }

    [Theory]
    [InlineData(Items)]
    [InlineData($"{Items}; alter table items replica identity full")]
    [InlineData($"{Parted}; create table empty partition of items default")]
    [InlineData($"{Items}; create publication cdc for all tables")]
    public async Task Harmless_ddl_starts_no_backfill_even_all_at_once(string schema)
    {
        await using var rig = await Rig.CreateAsync($"create type mood as enum ('sad'); {schema}; alter table items add m mood");

        await rig.CaptureAsync(
            "update items set name = 'x' where id = 1",
            "grant select (name) on items to public",
            "comment on table items is 'x'",
            "create index on items (name)",
            "alter table items alter name set not null, alter name set default 'd'",
            "vacuum full items",
            "reindex table concurrently items",
            "alter type mood add value 'glad'",
            "update items set m = 'glad' where id = 2",
            "analyze items");

        Assert.Equal((22, 0), (rig.Sink.Count, rig.Log.Count("ackfill")));
    }

    [Theory]
    [InlineData(true, "truncate low")]
    [InlineData(true, "truncate items", "insert into items values (1)", "truncate low")]
    [InlineData(true, "create table high partition of items default", "insert into items values (200)", "drop table high")]
    [InlineData(true, "create table high partition of items default", "insert into items values (200)", "truncate high")]
    [InlineData(false, "truncate items")]
    [InlineData(false, "create table high partition of items default", "truncate high")]
    public async Task A_partition_that_loses_rows_without_events_makes_a_backfill_due(bool isDue, params string[] migration)
    {
        await using var rig = await WithIndexAsync(Parted);

        await rig.CaptureAsync(migration);

        Assert.Equal((isDue, isDue), ((await rig.StatusAsync()).BackfillsDue.Count == 1, rig.Log.Count("A backfill of") > 0));
        Assert.Equal(isDue, await rig.IndexDifferenceAsync() is not null);
    }

    [Fact]
    public async Task A_virtual_column_under_a_full_identity_is_named_with_a_fix_that_works()
    {
        await using var rig = await Rig.CreateAsync($"{Items}; alter table items replica identity full");
        Assert.SkipWhen(rig.Server.Version < 18, "Virtual columns came in PostgreSQL 18.");

        await rig.CaptureAsync("alter table items add twice int generated always as (id * 2)");
        Assert.Contains("the virtual generated column \"twice\"", rig.Log.ToString());
        Assert.Contains("ALTER TABLE public.items REPLICA IDENTITY DEFAULT;", rig.Log.ToString());

        await rig.CaptureAsync("ALTER TABLE public.items REPLICA IDENTITY DEFAULT;");
        await rig.CaptureAsync("update items set name = 'x' where id = 1");
        Assert.Equal("update items", rig.Sink.Summary[^1]);
    }

    [Fact]
    public async Task The_log_and_the_audit_log_say_that_a_new_tables_early_history_is_missing()
    {
        await using var rig = await Rig.CreateAsync(Items);
        rig.Use(rig.Audit());

        await rig.CaptureAsync(
            "create table unwritten (id int primary key)",
            "create table fresh (id int primary key, n int)",
            "insert into fresh values (1, 1)",
            "update fresh set n = 2");

        Assert.Equal(1, rig.Log.Count("The early history of public.fresh is missing"));
        var gap = Assert.Single(rig.AuditRecords(), record => record.Contains("cdc.gap"));
        Assert.Contains("The early history of public.fresh is missing", gap);
    }

    [Fact]
    public async Task Without_snapshots_a_table_that_is_created_after_the_oids_have_wrapped_around_loses_no_rows()
    {
        await using var rig = await Rig.OnOwnServerAsync("");
        await rig.Server.ResetWalAsync("--next-oid", "4294967000");
        await rig.Db.ExecuteAsync(Others);
        rig.Options.Source.Snapshot = SnapshotMode.Never;

        await rig.CaptureAsync("select lo_unlink(lo_create(0)) from generate_series(1, 400)", Items);

        Assert.True(await rig.Db.ScalarAsync<bool>("select 'items'::regclass < 'others'::regclass"));
        Assert.Equal(Enumerable.Repeat("read items", 20), rig.Sink.Summary);
    }

    [Theory]
    [InlineData(
        $"{Items}; create publication cdc for table items with (publish = 'insert, update')",
        "does not publish deletes",
        "does not publish truncates")]
    [InlineData(
        $"{Parted}; alter table items replica identity full",
        "which its partitions do not inherit",
        "It is missing on public.low.")]
    public async Task The_doctor_and_the_log_say_what_is_left_out(string schema, params string[] warnings)
    {
        await using var rig = await Rig.CreateAsync(schema);

        var findings = await Doctor.RunAsync(rig.Options, default);
        await rig.CatchUpAsync();

        Assert.All(warnings, warning =>
            Assert.Contains(findings, finding => finding.Verdict == Verdict.Warning && finding.Message.Contains(warning)));
        Assert.All(warnings, warning => Assert.Equal(1, rig.Log.Count(warning)));
    }

    [Fact]
    public async Task A_publication_that_starts_to_publish_deletes_has_the_missed_ones_repaired()
    {
        await using var rig = await WithIndexAsync($"{Items}; create publication cdc for table items with (publish = 'insert, update')");

        await rig.CaptureAsync(
            "delete from items where id = 1",
            "alter publication cdc set (publish = 'insert, update, delete, truncate')");

        Assert.Null(await rig.IndexDifferenceAsync());
    }

    internal static async Task<Rig> WithIndexAsync(string schema)
    {
        var rig = await Rig.CreateAsync(schema);
        rig.Use(rig.Sqlite());
        return rig;
    }

    private sealed class Counting(ISink inner, Action truncated) : ISink
    {
        public ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
        {
            if (batch.Any(change => change.Operation == Operation.Truncate))
                truncated();
            return inner.WriteAsync(batch, cancellationToken);
        }

        public ValueTask DisposeAsync() => inner.DisposeAsync();
    }
}
