using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Delivery;

/// <summary>
/// Holds each batch back until queries on the source see its transactions. See <see cref="SinkRegistration.WaitsUntilVisible"/>.
/// </summary>
/// <param name="inner">The sink, in its other wrappers.</param>
/// <param name="name">The sink's name.</param>
/// <param name="source">The database whose queries must see the changes.</param>
/// <param name="waits">Reports a long wait.</param>
/// <param name="logger">Is told if waiting is impossible.</param>
internal sealed class VisibleSink(ISink inner, string name, SourceOptions source, Waits waits, ILogger logger) : ISink
{
    private SourceDatabase? _database;
    private bool _hasWarned;

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        if (XidsOf(batch) is { Count: > 0 } xids)
        {
            _database ??= await SourceDatabase.ConnectAsync(source, cancellationToken);
            _database.Waits = waits;
            await Visibility.WaitForAsync(_database, xids, WouldWaitForItselfAsync, cancellationToken);
        }

        return await inner.WriteAsync(batch, cancellationToken);
    }

    public async ValueTask DisposeAsync()
    {
        await inner.DisposeAsync();
        if (_database is not null)
            await _database.DisposeAsync();
    }

    private static List<uint> XidsOf(ChangeBatch batch)
    {
        var xids = new List<uint>();
        for (var i = 0; i < batch.Count; i++)
        {
            if (batch[i].Transaction is { } transaction && (xids.Count == 0 || xids[^1] != transaction.Xid))
                xids.Add(transaction.Xid);
        }

        return xids;
    }

    /// <summary>
    /// If cdc is itself a synchronous standby, a commit becomes visible only after this sink has acknowledged it. Waiting would
    /// then hang the application's commits for good.
    /// </summary>
    private async Task<bool> WouldWaitForItselfAsync(CancellationToken cancellationToken)
    {
        var standbys = await SynchronousStandbys.ReadAsync(_database!, cancellationToken);
        if (standbys.AreAskedFor && !_hasWarned)
        {
            _hasWarned = true;
            logger.Notice(
                $"The sink \"{name}\" gets changes before queries see them, because synchronous_standby_names lists cdc, "
                + "and so each commit waits for this sink. Take cdc out of that list, or give the sink a pipeline of its own, "
                + "with an application_name that is not listed.");
        }

        return standbys.AreAskedFor;
    }
}
