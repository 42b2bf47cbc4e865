using System.Text.Json.Nodes;
using CdcService.Replication.Operations;

namespace CdcService.Tests;

/// <summary>What a filter or mask keeps from a sink does not reach it by another way.</summary>
public sealed class FailClosedTests
{
    private const string Documents = """
        create table items (id int primary key, tenant text, n int, doc text);
        alter table items alter doc set storage external;
        insert into items values (1, 'a', 0, repeat('old', 2000)), (2, 'a', 0, repeat('old', 2000)), (3, 'b', 0, repeat('own', 2000))
        """;

    private const string Users = "create table users (id int primary key, pin text); insert into users values (1, 'SECRET')";
    private const string Masked = "{ 'rules': [{ 'tables': 'users', 'mask': { 'pin': { 'constant': 'x' } } }] }";

    [Fact]
    public async Task A_fetched_value_never_passes_a_filter_that_its_row_fails_and_is_never_recorded_as_history()
    {
        await using var rig = await Rig.CreateAsync(Documents);
        rig.Use(rig.Options.Sinks[0], rig.Sqlite(), rig.Audit());
        foreach (var sink in rig.Options.Sinks)
            rig.SetRules("{ 'rules': [{ 'tables': 'items', 'where': { 'tenant': 'a', 'doc': { 'ne': '' } } }] }", sink.Name);

        await rig.CaptureAsync(
            """select pg_logical_emit_message(true, 'cdc.context', '{"user":"first"}'); update items set n = 1 where id < 3""",
            "update items set tenant = 'b', doc = repeat('SECRET', 2000) where id = 1",
            "update items set doc = repeat('newer', 2000) where id = 2",
            "update items set tenant = 'a' where id = 3");

        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines.Concat(rig.AuditRecords())));
        Assert.DoesNotContain(rig.AuditRecords(), record => record.Contains("\"user\":\"first\"") && record.Contains("newer"));
        var operationsWithValue = rig.AuditRecords()
            .Where(record => record.Contains("ownown"))
            .Select(record => (string?)JsonNode.Parse(record)!["op"]);
        Assert.Equal(["read"], operationsWithValue);
        var rowsPerSink = new[]
        {
            Fold.Of(rig.Sink.Lines).Rows("items"),
            Fold.Of(rig.AuditRecords()).Rows("items"),
            SqliteIndex.Rows(rig.Cdc.Directory["search.db"], "items"),
        };
        foreach (var rows in rowsPerSink)
            Assert.Null(await Fold.DifferenceAsync(rig.Db, "select * from items where tenant = 'a'", rows));
    }

    [Fact]
    public async Task A_row_that_an_update_moves_into_the_publications_filter_comes_whole_and_one_that_has_left_again_gives_nothing_away()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Documents}; alter table items drop constraint items_pkey, add primary key (tenant, id); "
            + "insert into items values (4, 'b', 0, repeat('own', 2000))");
        Assert.SkipWhen(rig.Server.Version < 15, "Row filters came in PostgreSQL 15.");
        rig.Options.Source.Filters.Add(new PublicationFilter(["items"], "tenant = 'a'", null));
        rig.Use(rig.Options.Sinks[0], rig.Sqlite(), rig.Audit());

        await rig.CaptureAsync(
            "update items set tenant = 'a' where id > 2",
            "update items set tenant = 'b', doc = repeat('SECRET', 2000) where id = 4");

        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines.Concat(rig.AuditRecords())));
        var rowsPerSink = new[]
        {
            Fold.Of(rig.AuditRecords()).Rows("items"),
            SqliteIndex.Rows(rig.Cdc.Directory["search.db"], "items"),
        };
        foreach (var rows in rowsPerSink)
            Assert.Null(await Fold.DifferenceAsync(rig.Db, "select * from items where tenant = 'a'", rows));
    }

    [Theory]
    [InlineData("reset")]
    [InlineData("resync")]
    [InlineData("lost state")]
    [InlineData("lost state and slot")]
    [InlineData("lost state and reset")]
    [InlineData("lost publication and reset")]
    public async Task A_mask_stays_with_a_table_and_a_column_whose_names_others_have_taken(string fault)
    {
        await using var rig = await Rig.CreateAsync(Users);
        rig.SetRules(Masked);
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync(
            "alter table users rename pin to code; alter table users add pin text; alter table users rename to people",
            Users);

        await InjectAsync(rig, fault);
        await rig.CaptureAsync("insert into people values (2, 'SECRET', 'SECRET')");

        Assert.Contains(rig.Sink.Events, change => (string?)change["table"] == "people" && (string?)change["after"]?["code"] == "x");
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Theory]
    [InlineData("sink", "nothing")]
    [InlineData("sink", "lost state")]
    [InlineData("source", "nothing")]
    [InlineData("source", "reset")]
    [InlineData("source", "lost state")]
    public async Task A_table_that_is_excluded_by_its_name_stays_excluded_when_it_is_renamed_until_it_is_listed(string where, string fault)
    {
        await using var rig = await Rig.CreateAsync($"{Users}; {Rig.Items}; create table tmp_1 (id int primary key)");
        SetTables("public.*", "!users", "!tmp_*");
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("alter table users rename to people; alter table tmp_1 rename to ready; create table tmp_2 ()", Users);

        await InjectAsync(rig, fault);
        await rig.CaptureAsync("insert into people values (2, 'SECRET'); insert into ready values (1)");

        Assert.Equal(["insert ready"], rig.Sink.Summary.Where(change => !change.StartsWith("truncate", StringComparison.Ordinal)));
        Assert.NotEqual(0, rig.Log.Count("excludes it by an earlier name"));
        SetTables("public.*", "!users", "people");
        await rig.CatchUpAsync();
        await rig.AssertMirrorsAsync(rig.Sink, "people");

        void SetTables(params string[] tables)
        {
            if (where == "source")
                rig.Options.Source.Tables = tables;
            else
                rig.Options.Sinks[0].Tables = tables;
        }
    }

    [Fact]
    public async Task A_publications_filter_stays_with_a_renamed_table_when_the_publication_is_made_anew()
    {
        await using var rig = await Rig.CreateAsync(Users);
        Assert.SkipWhen(rig.Server.Version < 15, "Column lists came in PostgreSQL 15.");
        rig.Options.Source.Filters.Add(new PublicationFilter(["users"], null, ["id"]));
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("alter table users rename to people", Users);

        await InjectAsync(rig, "lost publication and reset");
        await rig.CatchUpAsync();

        Assert.Contains("read people", rig.Sink.Summary);
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Fact]
    public async Task A_mask_follows_a_renamed_table_by_its_name_into_a_database_that_was_restored_from_a_dump()
    {
        await using var rig = await Rig.CreateAsync(Users);
        rig.SetRules(Masked);
        await rig.CaptureAsync("alter table users rename to people", Users);
        await rig.Db.ExecuteAsync(
            "drop publication cdc, cdc_inserts; drop table users, people; "
            + "create table people (pin text, id int primary key); insert into people values ('SECRET', 1)",
            Users);

        await InjectAsync(rig, "resync");
        await rig.CaptureAsync("insert into people values ('SECRET', 2)");

        Assert.Contains("insert people", rig.Sink.Summary);
        Assert.DoesNotContain("SECRET", string.Concat(rig.Sink.Lines));
    }

    [Fact]
    public async Task With_no_memory_left_a_table_that_has_a_masked_tables_columns_is_pointed_out()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Users}; alter table users rename to people; create table users (like people including all); {Rig.Items}");
        rig.SetRules(Masked);

        await rig.CatchUpAsync();

        Assert.Equal((1, 1), (rig.Log.Count("is sent in clear"), rig.Log.Count("public.people has the same")));
    }

    private static async Task InjectAsync(Rig rig, string fault)
    {
        if (fault.Contains("lost state"))
            rig.LoseState();
        if (fault.Contains("slot"))
            await rig.DropSlotAsync();
        if (fault.Contains("publication"))
            await rig.Db.ExecuteAsync("drop publication cdc");
        if (fault.Contains("reset"))
            await StartOver.ResetAsync(rig.Options, rig.Log, default);
        if (fault == "resync")
            await rig.ResyncAsync();
    }
}
