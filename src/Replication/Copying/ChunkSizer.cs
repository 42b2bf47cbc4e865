using System.Collections.Concurrent;
using CdcService.Replication.Catalog;

namespace CdcService.Replication.Copying;

/// <summary>The memory, rows and time that copying a chunk took.</summary>
internal readonly record struct ChunkCost(long Weight, int Rows, TimeSpan Elapsed);

/// <summary>
/// Learns how dense each table is, so that a chunk is small in bytes, holds its lock for about a second at most, and
/// does not come as a burst under a rate limit.
/// </summary>
internal sealed class ChunkSizer(int rowsPerSecond)
{
    private const long LargestChunk = 32768L * Segment.AddressesPerPage;

    // The guess for a table that has not been measured. It is pessimistic, because the first chunk may be full of large
    // values, or of tiny rows.
    private static readonly Density Unknown = new(Weight: 256 * 1024, Rows: 230, Seconds: 0.02);

    private readonly ConcurrentDictionary<uint, Density> _densities = new();

    /// <summary>How many addresses a chunk of about this weight may have.</summary>
    public double SizeOf(PublishedTable table, double weight)
    {
        var density = _densities.GetValueOrDefault(table.Oid, Unknown);
        var pagesByWeight = weight / density.Weight;
        var pagesByTime = 1 / density.Seconds;
        var pagesByRate = rowsPerSecond == 0 ? double.MaxValue : rowsPerSecond / 4.0 / density.Rows;
        var pages = Math.Min(Math.Min(pagesByWeight, pagesByTime), pagesByRate);
        return Math.Clamp(pages * Segment.AddressesPerPage, 1, LargestChunk);
    }

    public void Learn(Chunk chunk, ChunkCost cost)
    {
        if (chunk.Range is not { } range)
            return;

        var pages = (double)(range.End - range.Next) / Segment.AddressesPerPage;
        var atLeastOnePage = Math.Max(pages, 1);
        var before = _densities.GetValueOrDefault(chunk.Source.Oid, Unknown);

        // Empty pages say little about the next ones. So an estimate falls to a third at most, and chunks grow by steps.
        _densities[chunk.Source.Oid] = new Density(
            Weight: Math.Max(cost.Weight / pages, before.Weight / 3),
            Rows: Math.Max(cost.Rows / atLeastOnePage, before.Rows / 3),
            Seconds: Math.Max(cost.Elapsed.TotalSeconds / atLeastOnePage, before.Seconds / 3));
    }

    /// <summary>What copying one page of a table costs.</summary>
    private sealed record Density(double Weight, double Rows, double Seconds);
}
