using System.Collections.Concurrent;
using CdcService.Replication.Catalog;

namespace CdcService.Replication.Copying;

/// <summary>What copying a chunk took.</summary>
internal readonly record struct ChunkCost(long Weight, int Rows, TimeSpan Elapsed);

/// <summary>Learns how dense each table is, so that a chunk is small in bytes, holds its lock for about a second at most, and is no burst under a rate limit.</summary>
internal sealed class ChunkSizer(int rowsPerSecond)
{
    private const long LargestChunk = 32768L * Segment.AddressesPerPage;

    // Per page, and pessimistic: a table's first chunk may be full of large values, or of tiny rows.
    private static readonly Density Unknown = new(Weight: 256 * 1024, Rows: 230, Seconds: 0.02);

    private readonly ConcurrentDictionary<uint, Density> _densities = new();

    /// <summary>How many addresses a chunk of about this weight may have.</summary>
    public double SizeOf(PublishedTable table, double weight)
    {
        var density = _densities.GetValueOrDefault(table.Oid, Unknown);
        var pages = Math.Min(Math.Min(weight / density.Weight, 1 / density.Seconds), rowsPerSecond == 0 ? double.MaxValue : rowsPerSecond / 4.0 / density.Rows);
        return Math.Clamp(pages * Segment.AddressesPerPage, 1, LargestChunk);
    }

    public void Learn(Chunk chunk, ChunkCost cost)
    {
        if (chunk.Range is not { } range)
            return;

        // Pages that held nothing say little about the next, so chunks grow by steps.
        var (pages, before) = ((double)(range.End - range.Next) / Segment.AddressesPerPage, _densities.GetValueOrDefault(chunk.Source.Oid, Unknown));
        _densities[chunk.Source.Oid] = new Density(
            Math.Max(cost.Weight / pages, before.Weight / 3), Math.Max(cost.Rows / Math.Max(pages, 1), before.Rows / 3), Math.Max(cost.Elapsed.TotalSeconds / Math.Max(pages, 1), before.Seconds / 3));
    }

    private sealed record Density(double Weight, double Rows, double Seconds);
}
