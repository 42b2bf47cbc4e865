using System.Text.Json.Nodes;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class DocumentPropertyTests
{
    private static readonly int FirstSeed = int.Parse(Environment.GetEnvironmentVariable("CDC_TEST_SEED") ?? "0");
    private static readonly int SeedCount = int.Parse(Environment.GetEnvironmentVariable("CDC_TEST_SEEDS") ?? "3");

    public static TheoryData<int> Seeds => [.. Enumerable.Range(FirstSeed + 1, SeedCount)];

    [Theory]
    [MemberData(nameof(Seeds))]
    public async Task Random_trees_equal_the_oracle_after_each_few_random_writes(int seed)
    {
        var random = new Random(seed);
        var tree = new RandomTree(random);
        await using var rig = await Shop.CreateAsync(tree.Definition().ToJsonString(), RandomTree.Schema);
        await rig.Db.ExecuteAsync(Writes(random, 100));
        await rig.StartAsync();
        for (var round = 0; round < 25; round++)
        {
            await rig.Db.ExecuteAsync(Writes(random, 5));
            var expected = await tree.ExpectedAsync(rig.Db);
            await rig.Until(() => expected.SequenceEqual(Fold.Of(rig.Sink.Lines).Rows("tree")), $"round {round} of {tree.Definition()}");
        }
    }

    [Fact]
    public async Task A_random_tree_equals_the_oracle_after_kills_during_writes()
    {
        var random = new Random(77 + FirstSeed);
        var tree = new RandomTree(random);
        await using var rig = await Rig.CreateAsync(RandomTree.Schema);
        rig.ConfigureDocuments(tree.Definition().ToJsonString());
        await rig.Db.ExecuteAsync(Writes(random, 100));
        for (var kill = 0; kill < SeedCount; kill++)
        {
            using var service = rig.Cdc.Start("run");
            await service.LoggedAsync("Streaming");
            await rig.Db.ExecuteAsync(Writes(random, random.Next(20, 200)));
            service.Send(PosixSignalNumber.Kill);
            await service.ExitAsync();
        }

        await rig.Cdc.CatchUpAsync();
        var expected = await tree.ExpectedAsync(rig.Db);
        Assert.NotEmpty(expected);
        Assert.Equal(expected, Indexed(rig));
    }

    [Fact]
    public async Task A_wide_change_converges_after_a_kill_once_it_is_confirmed()
    {
        await using var rig = await Rig.CreateAsync(Shop.Schema + Shop.ManyProducts(8000));
        rig.ConfigureDocuments(Shop.Catalog);
        await rig.Cdc.CatchUpAsync();
        rig.Cdc.Environment["CDC_SOURCE__SNAPSHOTROWSPERSECOND"] = "1";
        using (var service = rig.Cdc.Start("run"))
        {
            await rig.Db.ExecuteAsync("update brands set name = 'Renamed' where id = 2");
            await rig.SettleAsync();
            service.Send(PosixSignalNumber.Kill);
            await service.ExitAsync();
        }

        Assert.InRange(Renamed(), 0, 7999);
        rig.Cdc.Environment.Clear();
        await rig.Cdc.CatchUpAsync();
        Assert.Equal(8000, Renamed());

        int Renamed() => Indexed(rig).Count(document => document.Contains("Renamed"));
    }

    private static List<string> Writes(Random random, int count) => [.. Enumerable.Range(0, count).Select(_ => RandomTree.Write(random))];

    private static List<string> Indexed(Rig rig) =>
    [
        .. SqliteIndex.Run(rig.Cdc.Directory["search.db"], "select row from documents")
            .Select(row => Fold.Canonical(JsonNode.Parse(row)))
            .Order(StringComparer.Ordinal),
    ];
}
