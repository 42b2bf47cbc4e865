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
    public async Task The_checker_catches_confirming_early()
    {
        var run = new ChaosRun(Seed: 2, FaultCount: 0, ConfirmsEarly: true);

        var violations = await run.RunAsync(await SharedServer.OpenSearchAsync(), TestContext.Current.TestOutputHelper!.WriteLine);

        Assert.Contains(violations, violation => violation.StartsWith("file: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("kafka: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("audit: the insert of transfer", StringComparison.Ordinal));
        Assert.Contains(violations, violation => violation.StartsWith("sqlite: select * from transfers", StringComparison.Ordinal));
        List<string> others = ["redis-stream: the insert of", "nats: the insert of", "redis-cache: select *", "postgres: select *"];
        if (InstalledServers.Find("meilisearch") is not null)
            others.Add("meilisearch: select * from transfers");
        Assert.All(others, start => Assert.Contains(violations, violation => violation.StartsWith(start, StringComparison.Ordinal)));
    }
}
