using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class AuditCommandTests
{
    [Fact]
    public async Task History_shows_who_changed_what_and_the_row_as_of_a_time()
    {
        await using var rig = await Rig.CreateAsync("""
            create table items (id int, region text, price numeric, note text, primary key (region, id));
            alter table items replica identity full;
            insert into items values (1, 'eu', 7.50, 'cup'), (1, 'us', 0, '')
            """);
        rig.ConfigureProgram(new { type = "audit", directory = "audit" });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("""
            select pg_logical_emit_message(true, 'cdc.context', '{"user":"ops"}');
            update items set price = 8, note = e'\x1b[2J' where region = 'eu'
            """);
        var between = await rig.Db.ScalarAsync<string>("select to_json(clock_timestamp()) #>> '{}'");
        await rig.Db.ExecuteAsync("delete from items");
        await rig.Cdc.CatchUpAsync();

        Assert.Equal(
            """
            T  read
              + id: 1
              + region: "eu"
              + price: 7.50
              + note: "cup"
            T  update  by {"user":"ops"}
              ~ price: 7.50 → 8
              ~ note: "cup" → "\u001b[2J"
            T  delete
              - id: 1
              - region: "eu"
              - price: 8
              - note: "\u001b[2J"

            """,
            Regex.Replace(await HistoryAsync("region=eu,id=1"), @"\d{4}-\S+ \S+Z", "T"));
        Assert.Equal("8", JsonNode.Parse(await HistoryAsync("1,eu", "--at", between, "--json"))!["row"]!["price"]!.ToJsonString());
        Assert.Contains("has no such row", await HistoryAsync("1,eu", "--at", "2999-01-01"));
        var versions = (await HistoryAsync("""{"id":1,"region":"eu"}""", "--json")).Split('\n');
        Assert.Equal("""["price","note"]""", JsonNode.Parse(versions[1])!["changed"]!.ToJsonString());
        Assert.Contains("The key of items is (id, region)", (await rig.Cdc.RunAsync("audit", "history", "items", "1")).Errors);

        async Task<string> HistoryAsync(params string[] arguments) =>
            (await rig.Cdc.RunAsync(["audit", "history", "items", .. arguments])).Output;
    }

    [Fact]
    public async Task A_log_in_the_source_database_does_not_feed_back_and_an_edited_row_is_named()
    {
        await using var rig = await Rig.CreateAsync($"{Rig.Items}; create publication cdc for all tables");
        rig.Options.Source.Tables = ["*.*"];
        rig.ConfigureProgram(new { type = "audit", connection = rig.Db.Url });
        await rig.Cdc.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1, 'é'), (2, 'b')", "update items set note = 'c' where id = 2");

        Assert.Contains("REPLICA IDENTITY FULL;", await rig.Cdc.CatchUpAsync());
        await rig.Cdc.CatchUpAsync();
        Assert.StartsWith("OK: 3 record(s)", (await rig.Cdc.RunAsync("audit", "verify")).Output);
        Assert.Contains("~ note: \"b\" → \"c\"", (await rig.Cdc.RunAsync("audit", "history", "items", "2")).Output);

        await rig.Db.ExecuteAsync("""update cdc.audit set record = replace(record::text, '"b"', '"x"')::json where seq = 2""");
        var (code, output, _) = await rig.Cdc.RunAsync("audit", "verify", "--json");
        Assert.Equal((1, false), (code, (bool)JsonNode.Parse(output)!["ok"]!));
        Assert.Contains("cdc.audit:2 is record 2, and does not match", output);
    }

    [Fact]
    public async Task Search_prints_one_hit_a_line_and_a_table_without_a_key_is_refused()
    {
        await using var rig = await Rig.CreateAsync(
            $"{Rig.Items}; insert into items values (1, e'Blue cup \\x1b[2J'), (2, 'Red plate'); create table log (note text)");
        rig.ConfigureProgram(new { type = "sqlite", path = "search.db", tables = "items, log".Split(", ") });
        var (code, _, errors) = await rig.Cdc.RunAsync("run");
        Assert.Equal(2, code);
        Assert.Contains("public.log has none. Add a primary key", errors);

        rig.ConfigureProgram(new { type = "sqlite", path = "search.db", tables = "items" });
        await rig.Cdc.CatchUpAsync();

        var hit = JsonNode.Parse((await rig.Cdc.RunAsync("search", "cups", "blue", "--json")).Output)!;
        Assert.Equal(("items", 1), ((string?)hit["table"], (int)hit["key"]!["id"]!));
        Assert.Equal("public.items {\"id\":1}\n  1 · Blue [cup] \\u001B[2J\n", (await rig.Cdc.RunAsync("search", "cup")).Output);
    }
}
