using System.Text.Json.Nodes;
using CdcService.Sinks;

namespace CdcService.Tests;

/// <summary>What the program does with cdc.json and its commands, done through the public API.</summary>
[Trait("Suite", "Once")]
public sealed class LibraryTests
{
    private const string Users = """
        create table users (id int primary key, email text, card text, age int, secret text);
        insert into users values (1, 'a@example.com', '4111111111111111', 30, 's'), (2, 'b@example.com', '5500000000000004', 12, 's')
        """;

    [Fact]
    public async Task Rules_masks_and_a_format_shape_what_a_webhook_gets()
    {
        await using var rig = await Rig.CreateAsync(Users);
        await using var web = await WebServer.StartAsync();
        var format = new CloudEventsFormat("/shop", new JsonFormat());
        var sink = BuiltInSinks.Webhook("hook", new() { Url = web.Url, Format = format, BearerToken = "t" });
        sink.Rules.Tables.Add(new TableRule(["users"])
        {
            ExcludedColumns = ["secret"],
            Renames = { ["email"] = "mail" },
            Masks = { ["card"] = Mask.KeepLast(4), ["email"] = Mask.Constant("hidden") },
            Where = [new Condition("age", Comparison.Ge, "18")],
        });
        rig.Use(sink);

        await rig.CatchUpAsync();

        var request = Assert.Single(web.Accepted);
        var cloudEvent = Assert.Single(JsonNode.Parse(request.Body)!.AsArray())!;
        Assert.Equal("Bearer t", request.Headers["Authorization"]);
        Assert.Equal("/shop", (string?)cloudEvent["source"]);
        Assert.Equal("""{"id":1,"mail":"hidden","card":"****1111","age":30}""", cloudEvent["data"]!["after"]!.ToJsonString());
    }

    [Fact]
    public async Task A_format_tells_the_pipeline_what_it_needs()
    {
        await using var rig = await Rig.CreateAsync();
        var settings = new DebeziumSettings("shop", rig.Db.Name) { Schemas = false };
        var withEverything = settings with { Transactions = true, Truncates = true };
        rig.Use(
            BuiltInSinks.File("plain", rig.Cdc.Directory["plain"], new DebeziumFormat(settings)),
            BuiltInSinks.File("all", rig.Cdc.Directory["all"], new DebeziumFormat(withEverything)));

        await rig.CaptureAsync("insert into items values (1, 'a'); truncate items");

        Assert.Equal(["c"], Kinds("plain"));
        Assert.Equal(["BEGIN", "c", "t", "END"], Kinds("all"));
        rig.Options.Source.DdlTrigger = true;
        rig.Options.Sinks[0].TakesDdl = true;
        Assert.Contains("no such record", Assert.Throws<CdcException>(() => new Pipeline(rig.Options)).Message);

        IEnumerable<string?> Kinds(string file) =>
            rig.Cdc.Lines(file).Select(line => JsonNode.Parse(line)!).Select(value => (string?)(value["op"] ?? value["status"]));
    }

    [Fact]
    public async Task A_dead_letter_is_kept_and_replayed()
    {
        await using var rig = await Rig.CreateAsync();
        await using var web = await WebServer.StartAsync();
        web.AnswerWith(request => request.Text.Contains("poison") ? 422 : 200);
        var letters = new DeadLetterDirectory(rig.Cdc.Directory["letters"], "hook", new JsonFormat());
        var sink = BuiltInSinks.Webhook("hook", new() { Url = web.Url });
        sink.DeadLetter = letters.KeepAsync;
        rig.Use(sink);
        await rig.CaptureAsync("insert into items values (1, 'poison'), (2, 'fine')");
        Assert.DoesNotContain(web.Accepted, request => request.Text.Contains("poison"));

        web.AnswerWith(_ => 200);
        Assert.Equal(1, await rig.Admin.ReplayAsync(letters));
        await rig.CatchUpAsync();

        Assert.Contains("poison", web.Accepted[^1].Text);
        Assert.Equal(0, await rig.Admin.ReplayAsync(letters));
    }

    [Fact]
    public async Task A_pipeline_is_diagnosed_verified_repaired_and_torn_down()
    {
        await using var rig = await Rig.CreateAsync(Users);
        rig.Options.Source.Snapshot = SnapshotMode.Never;
        rig.Use(rig.Sqlite());
        Assert.Contains(await rig.Admin.DiagnoseAsync(), finding => finding is { Check: "sink index", Verdict: Verdict.Ok });
        await rig.CatchUpAsync();
        await rig.Admin.BackfillAsync(["users"], where: "id = 1");
        await rig.CatchUpAsync();
        List<RowDifference> differences = [];
        List<TableComparison> tables = [];

        var found = await rig.Admin.VerifyAsync("index", onDifference: differences.Add, onCompared: tables.AddRange);
        var repaired = await rig.Admin.VerifyAsync("index", repairs: true);

        Assert.False(found.IsOk);
        Assert.Equal(["Missing 2"], differences.Select(difference => $"{difference.Kind} {difference.Key[0]}"));
        Assert.Equal([(1L, 1L)], tables.Select(table => (table.Matching, table.CountOf(DifferenceKind.Missing))));
        Assert.True(repaired.IsOk, repaired.Verdict);
        Assert.Null(await rig.IndexDifferenceAsync("users"));
        Assert.NotNull(Assert.Single((await rig.Admin.GetStatusAsync()).Sinks).Position);
        Assert.Contains("cdc", await rig.Admin.TearDownAsync());
        Assert.Null((await rig.Admin.GetStatusAsync()).Confirmed);
    }

    [Fact]
    public async Task Mistakes_are_refused_as_in_the_configuration_file()
    {
        var options = new PipelineOptions
        {
            Source = new() { Connection = "postgres://u@127.0.0.1:1/db" },
            Sinks = { BuiltInSinks.Stdout("out") },
        };
        var admin = new PipelineAdmin(options);

        Assert.Contains("16 characters", Assert.Throws<CdcException>(() => Mask.Hash("short")).Message);
        Assert.Contains("one value", Assert.Throws<CdcException>(() => new Condition("age", Comparison.Lt, "1", "2")).Message);
        Assert.Contains("envelope", Assert.Throws<CdcException>(() => new Flattening(fields: ["nothing"])).Message);
        Assert.Throws<CdcException>(() => BuiltInSinks.Notify("n", new() { Connection = "host=h", Channel = "{row}" }));
        Assert.Throws<CdcException>(() => BuiltInSinks.Webhook("w", new() { Url = "http://localhost/", MaxEvents = 0 }));
        Assert.Contains("The sinks are: out", (await Assert.ThrowsAsync<CdcException>(() => admin.VerifyAsync("other"))).Message);
        Assert.Contains("read back", (await Assert.ThrowsAsync<CdcException>(() => admin.VerifyAsync("out"))).Message);
        await Assert.ThrowsAnyAsync<CdcException>(() => admin.BackfillAsync(["users"]));
    }
}
