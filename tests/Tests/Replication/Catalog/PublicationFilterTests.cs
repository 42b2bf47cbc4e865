namespace CdcService.Tests;

public sealed class PublicationFilterTests
{
    private const string Orders = "create table orders (id int primary key, region text, secret text); insert into orders values (1, 'eu', 'x'), (20, 'us', 'x')";

    [Fact]
    public async Task A_row_filter_and_a_column_list_are_set_and_changed_and_a_restart_leaves_them_alone()
    {
        await using var rig = await CreateAsync();
        rig.Options.Source.Filters.Add(new(["orders"], "id < 10", ["id", "region"]));
        await rig.CaptureAsync("insert into orders values (2, 'eu', 'x'), (30, 'eu', 'x')", "update orders set secret = 'y' where id = 20");
        Assert.Equal(["""{"id":1,"region":"eu"}""", """{"id":2,"region":"eu"}"""], rig.Sink.Events.Select(change => change["after"]!.ToJsonString()));

        rig.Options.Source.Filters[0] = new(["orders"], "id > 10", ["id"]);
        await rig.CatchUpAsync();

        Assert.Equal(["""{"id":20}""", """{"id":30}"""], Fold.Of(rig.Sink.Lines).Rows("orders"));
    }

    [Theory]
    [InlineData("region = 'eu'", null, "outside the replica identity")]
    [InlineData(null, "region", "lacks a column of the replica identity")]
    [InlineData("regoin = 'eu'", null, "does not fit public.orders")]
    [InlineData("true); drop table orders; --", null, "does not fit public.orders")]
    public async Task A_filter_that_is_wrong_or_would_break_the_applications_writes_is_refused(string? where, string? column, string message)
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

    private static async Task<Rig> CreateAsync()
    {
        Assert.SkipWhen((await SharedServer.GetAsync()).Version < 15, "Row filters and column lists came in PostgreSQL 15.");
        return await Rig.CreateAsync(Orders);
    }
}
