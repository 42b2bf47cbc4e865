using CdcService.Chaos;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed class ChaosTests
{
    [Fact]
    public async Task A_short_run_with_each_kind_of_fault_loses_nothing()
    {
        var run = new ChaosRun(Seed: 1, FaultCount: 19);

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
    }
}
