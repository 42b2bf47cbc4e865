using CdcService.Chaos;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ChaosTests
{
    /// <summary>Each kind of fault has a test of its own elsewhere. scripts/chaos mixes them all.</summary>
    [Fact]
    public async Task A_short_run_loses_nothing()
    {
        var run = new ChaosRun(Seed: 1, FaultCount: 4) { HasDestinations = false };

        var violations = await run.RunAsync(await SharedServer.OpenSearchAsync(), TestContext.Current.TestOutputHelper!.WriteLine);

        Assert.Empty(violations);
    }

    [Fact]
    public async Task The_run_sees_the_end_of_a_job_that_was_saved_only_as_a_patch()
    {
        await using var rig = await Rig.CreateAsync();
        await rig.StartAsync();
        await rig.Db.ExecuteAsync("do $$ begin for t in 1 .. 80 loop execute format('create table t%s (id int)', t); end loop; end $$");
        await rig.StopAsync();
        await rig.CatchUpAsync();
        await rig.Db.ExecuteAsync("insert into items values (1)");
        await rig.StartAsync();
        await rig.ReceivedAsync(1);
        var saved = new SavedDocuments(database: null, rig.Options.StateDirectory);
        rig.Sink.Withhold();

        await rig.BackfillAsync("items");
        await rig.Until(async () => await JobCountAsync() == 1);
        Assert.True(File.Exists(Path.Combine(rig.Options.StateDirectory, "tables-patch.json")));
        rig.Sink.Release();
        await rig.Until(async () => await JobCountAsync() == 0);

        async Task<int> JobCountAsync() => (await saved.ReadAsync("tables"))!["jobs"]!.AsObject().Count;
    }

    [Fact]
    public async Task The_checker_catches_confirming_early()
    {
        var run = new ChaosRun(Seed: 2, FaultCount: 0, ConfirmsEarly: true);

        var violations = await run.RunAsync(await SharedServer.OpenSearchAsync(), TestContext.Current.TestOutputHelper!.WriteLine);

        Assert.Contains(violations, violation => violation.StartsWith("file: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("kafka: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("audit: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("sqlite: select * from transfers", StringComparison.Ordinal));
        List<string> others =
        [
            "redis-stream: the insert of", "nats: the insert of", "redis-cache: select *", "postgres: select *",
            "redis-invalidation: the cache still has",
        ];
        if (InstalledServers.Find("meilisearch") is not null)
            others.Add("meilisearch: select * from transfers");
        Assert.All(others, start => Assert.Contains(violations, violation => violation.StartsWith(start, StringComparison.Ordinal)));
    }
}
