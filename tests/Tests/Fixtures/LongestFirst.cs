using CdcService.Tests;
using Xunit.Sdk;
using Xunit.v3;

[assembly: TestCollectionOrderer(typeof(LongestFirst))]

namespace CdcService.Tests;

/// <summary>Starts the classes that take longest first, so that no run ends with one of them alone on the machine.</summary>
public sealed class LongestFirst : ITestCollectionOrderer
{
    private static readonly string[] Longest =
    [
        nameof(CrashTests), nameof(VerifyVerdictTests), nameof(DestinationTests), nameof(ChaosTests), nameof(GuideTests),
        nameof(LongRunTests), nameof(NatsSinkTests), nameof(MigrationTests), nameof(LostHistoryTests), nameof(ReconnectTests),
        nameof(PackageTests), nameof(ConvergenceTests), nameof(HighAvailabilityTests), nameof(BackfillTests),
        nameof(InitialSnapshotTests), nameof(RandomMigrationTests), nameof(CompareCommandTests),
    ];

    public IReadOnlyCollection<T> OrderTestCollections<T>(IReadOnlyCollection<T> testCollections)
        where T : ITestCollection =>
        [.. testCollections.OrderBy(collection => !Longest.Any(name => collection.TestCollectionDisplayName.Contains($".{name}")))];
}
