using CdcService.Replication.ReadBack;
using CdcService.Replication.Requests;

namespace CdcService.Replication.Verification;

/// <summary>What one comparison of a sink with the source found.</summary>
/// <param name="Tables">Each table's counts.</param>
/// <param name="Damages">What must be repaired in the sink.</param>
/// <param name="End">The rows in flight are those that changed between the sink's checkpoint and this position.</param>
internal sealed record SinkComparison(List<ComparedTable> Tables, List<Damage> Damages, Lsn End)
{
    public long Differences => Tables.Sum(table => table.Differences.Sum());

    public long Matching => Tables.Sum(table => table.Matching);

    public long InFlight => Tables.Sum(table => table.InFlight);
}
