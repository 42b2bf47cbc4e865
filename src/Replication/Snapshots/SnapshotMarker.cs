using CdcService.Replication.Events;

namespace CdcService.Replication.Snapshots;

/// <summary>
/// Sends the initial snapshot's rows, each marked with its <see cref="SnapshotPlace"/>. Which row is a table's last is
/// known only when the round ends, so each table's latest buffer is held back until then.
/// </summary>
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

    /// <summary>Sends the buffers that were held back. Call it before the round's rows are credited to the sinks.</summary>
    public async Task EndRoundAsync(bool isLast, CancellationToken cancellationToken)
    {
        foreach (var step in _held.Keys.ToList())
            await SendHeldAsync(step, PlaceOfLastRow(step, isLast), cancellationToken);
    }

    public void Dispose()
    {
        foreach (var rows in _held.Values)
            rows.Release();
    }

    private SnapshotPlace PlaceOfLastRow(TableCopyStep step, bool isLastRound)
    {
        var isTableFinished = step is { Failure: null, After.Left: [] };
        if (!isTableFinished)
            return SnapshotPlace.Within;

        // Buffers are removed as they are sent, so the only one left in the last round ends the whole snapshot.
        return isLastRound && _held.Count == 1 ? SnapshotPlace.Last : SnapshotPlace.LastOfTable;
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
