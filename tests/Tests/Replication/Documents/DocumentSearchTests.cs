using CdcService.Sinks;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DocumentSearchTests
{
    private const string Narrower = "{ 'name': 'catalog', 'table': 'products', 'columns': ['name'], 'where': 'id = 2' }";

    [Fact]
    public async Task A_changed_definition_reindexes_SQLite_by_itself()
    {
        await using var rig = await Shop.CreateAsync();
        rig.Use(rig.Sqlite());
        rig.Options.Sinks[0].Tables = ["documents.catalog"];
        await rig.CatchUpAsync();

        rig.Define(Narrower);
        await rig.CatchUpAsync();

        Assert.Equal(["""{"id":2,"name":"rope"}"""], SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select row from documents"));
        Assert.Equal(1, rig.Log.Count("the new index is live"));
    }

    [Fact]
    [Trait("Suite", "Elasticsearch")]
    public async Task A_search_server_has_each_member_by_its_type_and_a_changed_definition_is_reindexed()
    {
        await using var server = await SearchServer.RealAsync();
        await using var rig = await Shop.CreateAsync();
        rig.Use(BuiltInSinks.Elasticsearch("index", server.Options));
        rig.Options.Sinks[0].Tables = ["documents.catalog"];
        await rig.CaptureAsync("insert into variants values (12, 2, 10.25)", "update countries set name = 'Sverige'");

        Assert.Equal("2", await server.FindAsync("{'range':{'variants.price':{'gt':10.2,'lt':10.3}}}"));
        Assert.Equal("1", await server.FindAsync("{'term':{'brand.country.name.keyword':'Sverige'}}"));
        Assert.True((await rig.VerifyAsync("index")).IsOk);

        rig.Define(Narrower);
        await rig.CatchUpAsync();

        Assert.Equal(["""2 {"id":2,"name":"rope"}"""], await server.DocumentsAsync());
        Assert.StartsWith($"{server.Index}~~r", Assert.Single(await server.IndexesAsync()));
    }
}
