namespace CdcService.Tests;

[Trait("Suite", "Core")]
public sealed class PublicationTests
{
    [Theory]
    [InlineData("create table t (id int, n int)")]
    [InlineData("create table t (id int primary key deferrable, n int)")]
    [InlineData("create table t (id int primary key, n int); alter table t replica identity nothing")]
    [InlineData(
        "create table t (id int not null, n int); create unique index i on t (id); "
        + "alter table t replica identity using index i; drop index i")]
    [InlineData(
        "create table t (id int, n int) partition by list (id); alter table t replica identity full; "
        + "create table p partition of t default")]
    [InlineData("create table t (id int, n int) partition by list (id); create table p partition of t (primary key (id)) default")]
    [InlineData("create table parent (id int primary key, n int); create table t () inherits (parent)")]
    public async Task A_table_without_a_replica_identity_keeps_accepting_writes_and_gives_its_inserts(string schema)
    {
        await using var rig = await Rig.CreateAsync(schema);

        var changes = await rig.CaptureAsync("insert into t values (1, 1)", "update t set n = 2", "delete from t", "truncate t");

        Assert.Equal([Operation.Insert, Operation.Truncate], changes.Select(change => change.Operation));
        Assert.Contains("public.t has no replica identity", rig.Log.ToString());
        Assert.Contains("REPLICA IDENTITY FULL;", rig.Log.ToString());
    }

    [Fact]
    public async Task Names_stay_names_in_sql_and_in_replication_options()
    {
        await using var rig = await Rig.CreateAsync(""""
            create schema "My.Schema"; create table "My.Schema"."a""; drop table b; --'ö" ("I'd" int primary key);
            create table b (id int primary key);
            create unlogged table "My.Schema".scratch (id int primary key)
            """");
        rig.Options.Source.Publication = "It's, \"Ö\"\\";
        rig.Options.Source.Tables = ["\"My.Schema\".*"];

        var changes = await rig.CaptureAsync("""insert into b values (1); insert into "My.Schema"."a""; drop table b; --'ö" values (2)""");

        Assert.Equal("a\"; drop table b; --'ö", (string?)Assert.Single(rig.Sink.Events)["table"]);
        Assert.Equal(2, changes[0].Key!.Value.Get<int>("I'd"));
        Assert.Contains("scratch is unlogged", rig.Log.ToString());
    }

    [Fact]
    public async Task A_publication_that_someone_else_created_is_used_as_it_is()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; create table other (id int primary key); create publication cdc for table items");

        await rig.CaptureAsync("insert into other values (1); insert into items values (2)");

        Assert.Equal([2], rig.Sink.Ids);
        Assert.Contains("public.other matches source.tables and is not captured", rig.Log.ToString());
        Assert.Equal(["cdc items"], await rig.Db.ColumnAsync<string>("select pubname || ' ' || tablename from pg_publication_tables"));
    }

    [Fact]
    public async Task The_services_own_publication_follows_the_configured_tables()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create table other (id int primary key)");
        rig.Options.Source.Tables = ["items"];
        await rig.CatchUpAsync();

        rig.Options.Source.Tables = ["oth*"];
        await rig.CaptureAsync("insert into other values (1); insert into items values (2)");

        Assert.Equal(["insert other"], rig.Sink.Summary);
    }

    [Fact]
    public async Task A_slot_without_its_publication_is_refused()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.Db.ExecuteAsync($"select pg_create_logical_replication_slot('{rig.Slot}', 'pgoutput')");

        await rig.FailsAsync(CdcErrorKind.Configuration, "could not decode what the slot holds");
    }

    [Theory]
    [InlineData("orders", "public", "orders", true)]
    [InlineData("orders", "shop", "orders", false)]
    [InlineData("public.orders", "public", "Orders", false)]
    [InlineData("*.log_*_v*", "shop", "log_2026_v1", true)]
    [InlineData("public.a*a", "public", "a", false)]
    [InlineData("public.a_", "public", "ab", false)]
    [InlineData("\"a.b\".\"c*\"\"\"", "a.b", "c*\"", true)]
    [InlineData("\"*\"", "public", "x", false)]
    public void A_pattern_matches_by_exact_name_and_stars(string pattern, string schema, string table, bool matches) =>
        Assert.Equal(matches, new TableFilter([pattern]).Matches(schema, table));
}
