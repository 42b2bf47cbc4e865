using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>Sends the initial snapshot's rows with their <see cref="SnapshotPlace"/>. To know a last row, it keeps each table's latest buffer until the round ends.</summary>
internal sealed class SnapshotMarker(ChunkSender sender) : IDisposable
{
    private readonly SemaphoreSlim _turn = new(1);
    private readonly Dictionary<TableCopyStep, ChangeBuffer> _held = [];
    private readonly HashSet<uint> _begun = [];

    public async ValueTask AddAsync(TableCopyStep step, ChangeBuffer rows, CancellationToken cancellationToken)
    {
        foreach (ref var record in rows.Records)
            record.SnapshotPlace = SnapshotPlace.Within;
        await _turn.WaitAsync(cancellationToken);
        try
        {
            await SendHeldAsync(step, SnapshotPlace.Within, cancellationToken);
            rows.Retain();
            _held[step] = rows;
        }
        finally
        {
            _turn.Release();
        }
    }

    /// <summary>It must come before the round's rows are credited.</summary>
    public async Task EndRoundAsync(bool isLast, CancellationToken cancellationToken)
    {
        foreach (var step in _held.Keys.ToList())
        {
            var end = step is not { Failure: null, After.Left: [] } ? SnapshotPlace.Within : isLast && _held.Count == 1 ? SnapshotPlace.Last : SnapshotPlace.LastOfTable;
            await SendHeldAsync(step, end, cancellationToken);
        }
    }

    public void Dispose()
    {
        foreach (var rows in _held.Values)
            rows.Release();
    }

    private async ValueTask SendHeldAsync(TableCopyStep step, SnapshotPlace end, CancellationToken cancellationToken)
    {
        if (!_held.Remove(step, out var rows))
            return;
        if (_begun.Add(step.Table.Oid))
            rows.Records[0].SnapshotPlace = _begun.Count == 1 ? SnapshotPlace.First : SnapshotPlace.FirstOfTable;
        if (end != SnapshotPlace.Within)
            rows.Records[^1].SnapshotPlace = end;
        await sender.SendAndReleaseAsync(step, rows, cancellationToken);
    }
}
