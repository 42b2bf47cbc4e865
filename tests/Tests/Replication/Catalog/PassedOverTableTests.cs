namespace CdcService.Tests;

/// <summary>A table that only a wildcard matched is passed over when it does not fit a filter, a rule or a sink.</summary>
public sealed class PassedOverTableTests
{
    private const string Items = MigrationTests.Items;

    [Fact]
    public async Task A_table_that_a_wildcard_filter_does_not_fit_and_a_renamed_filter_column_stop_nothing()
    {
        await using var rig = await Rig.CreateAsync("create table items (id int, tenant int, primary key (id, tenant))");
        Assert.SkipWhen(rig.Server.Version < 15, "Row filters came in PostgreSQL 15.");
        rig.Options.Source.Filters.Add(new PublicationFilter(["public.*"], "tenant = 1", null));
        await rig.StartAsync();

        await rig.Db.ExecuteAsync(
            "create table scratch (id int primary key); insert into scratch values (1)",
            "alter table items rename tenant to owner");
        await rig.LoggedAsync("public.scratch is not captured");
        await rig.LoggedAsync("public.items keeps the filter that it has");
        await rig.Db.ExecuteAsync("insert into items values (1, 2), (2, 1)");

        await rig.ReceivedAsync(1);
        Assert.Equal([2], rig.Sink.Ids.Distinct());
    }

    [Fact]
    public async Task A_keyless_table_that_only_a_wildcard_matched_is_passed_over_and_picked_up_when_it_has_a_key()
    {
        await using var rig = await MigrationTests.WithIndexAsync(Items);
        await rig.CaptureAsync("create table scratch (like items)", "create table backup as select * from items");

        await rig.CaptureAsync(
            "insert into scratch values (1)",
            "drop table scratch",
            "insert into backup values (21, 'late')",
            "delete from items where id = 1");

        Assert.Null(await rig.IndexDifferenceAsync());
        Assert.Contains("passes over public.backup until it can take it. It needs a key", rig.Log.ToString());
        Assert.Equal(["\"public\".\"backup\""], (await rig.StatusAsync()).Sinks[0].PassedOver.Keys);
        Assert.True((await rig.VerifyAsync("index")).IsOk);

        rig.Options.Sinks[0].Tables = ["items", "backup"];
        await rig.FailsAsync(CdcErrorKind.Configuration, "cannot take public.backup");
        await rig.Db.ExecuteAsync("alter table backup add primary key (id)");
        await rig.CatchUpAsync();
        Assert.Null(await rig.IndexDifferenceAsync("backup"));
    }

    [Fact]
    public async Task A_table_that_a_wildcard_rule_does_not_fit_is_passed_over_and_none_of_it_is_sent()
    {
        await using var rig = await Rig.CreateAsync(Items);
        rig.SetRules("{ 'excludeTables': ['never_created'], 'rules': [{ 'tables': ['*'], 'where': { 'name': 'n1' } }] }");

        await rig.CaptureAsync("create table lookup (id int primary key)");
        await rig.CaptureAsync("insert into lookup values (1)", "insert into items values (21, 'n1')");

        Assert.Equal(["read items", "insert items"], rig.Sink.Summary);
        Assert.Contains("passes over public.lookup", rig.Log.ToString());
        Assert.Contains("never_created is excluded", rig.Log.ToString());
    }

    [Theory]
    [InlineData("")]
    [InlineData("create publication cdc for all tables")]
    [Trait("Suite", "Core")]
    public async Task A_key_with_a_generated_column_never_merges_rows(string publication)
    {
        await using var rig = await Rig.CreateAsync(
            "create table people (tenant int, name text, folded text generated always as (lower(name)) stored, "
            + "primary key (tenant, folded))");
        rig.Options.Sinks.Add(rig.Sqlite());
        await rig.Db.ExecuteAsync(publication, "insert into people values (1, 'A')");

        await rig.CaptureAsync("insert into people values (1, 'B')");

        var isSent = rig.Server.Version >= 18 && publication == "";
        Assert.Equal(
            isSent ? ["""{"tenant":1,"folded":"a"}""", """{"tenant":1,"folded":"b"}"""] : [null, null],
            rig.Sink.Events.Select(change => change["key"]?.ToJsonString()));
        var isPassedOver = rig.Log.ToString().Contains(
            "passes over public.people until it can take it. "
            + "It needs a key for each row, and the server does not send the key column \"folded\"");
        Assert.Equal(isSent, !isPassedOver);
    }
}
