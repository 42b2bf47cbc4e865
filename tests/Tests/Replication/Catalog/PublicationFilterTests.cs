namespace CdcService.Tests;

public sealed class PublicationFilterTests
{
    private const string Orders =
        "create table orders (id int primary key, region text, secret text); insert into orders values (1, 'eu', 'x'), (20, 'us', 'x')";

    [Fact]
    public async Task A_row_filter_and_a_column_list_are_set_and_changed_and_a_restart_leaves_them_alone()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Filters.Add(new(["orders"], "id < 10", ["id", "region"]));
        await rig.CaptureAsync("insert into orders values (2, 'eu', 'x'), (30, 'eu', 'x')", "update orders set secret = 'y' where id = 20");
        Assert.Equal(
            ["""{"id":1,"region":"eu"}""", """{"id":2,"region":"eu"}"""],
            rig.Sink.Events.Select(change => change["after"]!.ToJsonString()));

        rig.Options.Source.Filters[0] = new(["orders"], "id > 10", ["id"]);
        await rig.CatchUpAsync();

        Assert.Equal(["""{"id":20}""", """{"id":30}"""], Fold.Of(rig.Sink.Lines).Rows("orders"));
    }

    [Theory]
    [InlineData("region = 'eu'", null, "outside the replica identity")]
    [InlineData(null, "region", "lacks a column of the replica identity")]
    [InlineData("regoin = 'eu'", null, "does not fit public.orders")]
    [InlineData("true); drop table orders; --", null, "does not fit public.orders")]
    public async Task A_filter_that_is_wrong_or_would_break_the_applications_writes_is_refused(
        string? where, string? column, string message)
    {
        await using var rig = await CreateAsync();
        await rig.CatchUpAsync();
        rig.Options.Source.Filters.Add(new(["orders"], where, column is null ? null : [column]));

        await rig.FailsAsync(CdcErrorKind.Configuration, message);

        await rig.Db.ExecuteAsync("update orders set secret = 'y'");
    }

    [Fact]
    public async Task Renaming_a_table_does_not_lift_its_filter()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Filters.Add(new(["orders"], null, ["id"]));

        await rig.CaptureAsync("alter table orders rename to sales", "insert into sales values (3, 'eu', 'x')");

        Assert.DoesNotContain("secret", string.Concat(rig.Sink.Lines));
        Assert.Equal(3, Fold.Of(rig.Sink.Lines).Rows("sales").Count);
    }

    [Fact]
    public async Task A_filter_that_is_edited_into_a_harmful_one_is_refused()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Filters.Add(new(["orders"], "id < 10", null));
        await rig.CatchUpAsync();
        rig.Options.Source.Filters[0] = new(["orders"], "region = 'eu'", null);

        await rig.FailsAsync(CdcErrorKind.Configuration, "outside the replica identity");
    }

    [Fact]
    public async Task An_unlisted_filter_that_DDL_makes_harmful_lets_writes_pass_again_and_stays_in_force()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Filters.Add(new(["orders"], "id < 10", ["id"]));
        await rig.CatchUpAsync();
        rig.Options.Source.Filters.Clear();
        await rig.Db.ExecuteAsync("alter table orders replica identity full");
        await rig.CaptureAsync("update orders set secret = 'y'", "insert into orders values (2, 'eu', 'x'), (30, 'eu', 'x')");

        Assert.Equal(["""{"id":1}""", """{"id":2}"""], Fold.Of(rig.Sink.Lines).Rows("orders"));
    }

    [Fact]
    public async Task A_filter_that_would_break_the_writes_to_a_future_partition_is_refused()
    {
        await using var rig = await CreateAsync();
        await rig.Db.ExecuteAsync("create table parts (id int primary key, region text) partition by range (id)");
        rig.Options.Source.Filters.Add(new(["parts"], "region = 'eu'", null));

        await rig.FailsAsync(CdcErrorKind.Configuration, "outside the replica identity");
    }

    [Fact]
    public async Task A_repair_behind_a_row_filter_removes_no_row_of_another_slot()
    {
        await using var rig = await CreateAsync();
        foreach (var (slot, where) in new[] { ($"{rig.Slot}_low", "id < 10"), ($"{rig.Slot}_high", "id >= 10") })
        {
            rig.Cdc.Configure(new
            {
                source = new { connection = rig.Db.Url, slot, publication = slot, filters = new[] { new { tables = "orders", where } } },
                state = new { directory = slot },
                sinks = new[] { new { type = "file", path = "changes.jsonl" } },
            });
            await rig.Cdc.CatchUpAsync();
        }

        Assert.Contains("are not removed", (await rig.Cdc.RunAsync("verify", "--repair")).Output);
        Assert.Equal(2, rig.Cdc.Lines().Count);
    }

    private static async Task<Rig> CreateAsync()
    {
        Assert.SkipWhen((await SharedServer.GetAsync()).Version < 15, "Row filters and column lists came in PostgreSQL 15.");
        return await Rig.CreateAsync(Orders);
    }
}
