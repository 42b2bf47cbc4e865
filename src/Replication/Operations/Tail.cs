using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Status;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>Streams live changes through a temporary slot, which the server drops when the connection ends for any reason.</summary>
internal static class Tail
{
    public const string Prefix = "cdc_tail_";

    private static readonly TimeSpan CleanUpTimeout = TimeSpan.FromSeconds(10);
    private static readonly TimeSpan Pause = TimeSpan.FromMilliseconds(10);

    /// <summary>Streams until it is stopped. Without a <paramref name="publication"/>, it makes its own and drops it at the end.</summary>
    public static Task RunAsync(
        string connection, IReadOnlyList<string> tables, string? publication, SinkRegistration sink, ILogger logger, CancellationToken stop)
    {
        var source = TemporarySource(connection, tables, publication);
        return RunAsync(source, sink, "cdc tail", pipeline => pipeline.RunAsync(stop), logger, stop);
    }

    /// <summary>
    /// Streams what a pipeline's source would, for a while, without touching its slot or its state. Its publication is used as
    /// it is. If that does not exist, a temporary one stands in.
    /// </summary>
    /// <param name="model">The pipeline's source.</param>
    /// <param name="sink">Gets the changes.</param>
    /// <param name="window">Is started once changes are streamed. The stream goes on until it has passed the end of this task.</param>
    /// <param name="logger">Gets warnings.</param>
    /// <param name="cancellationToken">Gives up.</param>
    /// <returns>Two positions. The sink has had every transaction that committed between them.</returns>
    public static async Task<(Lsn Start, Lsn End)> SampleAsync(
        SourceOptions model, SinkRegistration sink, Func<CancellationToken, Task> window, ILogger logger,
        CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(model, cancellationToken);
        var existing = await new Publications(model, new WarningLog(logger)).FindAsync(database, cancellationToken);
        var source = TemporarySource(model.Connection, model.Tables, existing is null ? null : model.Publication);
        source.AutoBackfill = false;
        source.PublishViaPartitionRoot = model.PublishViaPartitionRoot;
        source.Filters.AddRange(existing is null ? model.Filters : []);
        Lsn start = default;
        Lsn end = default;
        await RunAsync(source, sink, "the command", StreamAsync, logger, cancellationToken);
        return (start, end);

        async Task StreamAsync(Pipeline pipeline)
        {
            using var stop = CancellationTokenSource.CreateLinkedTokenSource(cancellationToken);
            var running = pipeline.RunAsync(stop.Token);
            var watching = WatchAsync(pipeline.Monitor, stop.Token);
            await Task.WhenAny(running, watching);
            await stop.CancelAsync();
            await Task.WhenAll(running, watching).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            await running;
            await watching;
        }

        async Task WatchAsync(PipelineMonitor monitor, CancellationToken token)
        {
            while (monitor.Phase != PipelinePhase.Streaming)
                await Task.Delay(Pause, token);
            var checkpointer = monitor.Checkpointer!;
            start = checkpointer.Confirmable;
            await window(token);
            end = await database.MarkAsync(token);
            while (checkpointer.AcknowledgedBy(sink.Name).Last.Lsn < end)
                await Task.Delay(Pause, token);
        }
    }

    /// <summary>Lists the publications that killed tails have left behind. Each has the name that its tail's slot had.</summary>
    public static Task<List<string>> OrphansAsync(SourceDatabase database, CancellationToken cancellationToken) => database.QueryAsync(
        $"select pubname::text from pg_publication where pubname ~ '^{Prefix}[0-9a-f]{{12}}$' "
        + "and pubname::text not in (select application_name from pg_stat_activity where application_name is not null)",
        [],
        row => row.GetString(0),
        cancellationToken);

    private static SourceOptions TemporarySource(string connection, IReadOnlyList<string> tables, string? publication)
    {
        // The connections have the publication's name as their application_name. That is how a later tail tells the publication
        // of a running tail from one that a killed tail left behind.
        var name = Prefix + Guid.NewGuid().ToString("N")[..12];
        var settings = ConnectionText.Parse(connection);
        settings.ApplicationName = name;
        return new SourceOptions
        {
            Connection = settings.ConnectionString,
            Slot = name,
            Publication = publication ?? name,
            Tables = tables,
            Snapshot = SnapshotMode.Never,
            PollInterval = TimeSpan.FromSeconds(2),
            IsTemporary = true,
        };
    }

    private static async Task RunAsync(
        SourceOptions source, SinkRegistration sink, string command, Func<Pipeline, Task> run, ILogger logger, CancellationToken stop)
    {
        var options = new PipelineOptions
        {
            Source = source,
            SpoolDirectory = Path.GetTempPath(),
            DrainTimeout = TimeSpan.FromSeconds(1),
            Sinks = { sink },
        };
        var pipeline = new Pipeline(options, logger);
        await PrepareAsync(source, mustExist: source.Publication != source.Slot, logger, stop);
        try
        {
            await run(pipeline);
        }
        catch (CdcException e) when (e.Kind == CdcErrorKind.Gap)
        {
            throw new CdcException(
                CdcErrorKind.Gap,
                $"The connection was lost, and its temporary slot with it, so changes would be missed. Run {command} again.",
                e);
        }
        finally
        {
            using var patience = new CancellationTokenSource(CleanUpTimeout);
            var dropping = DropAsync(source, logger, patience.Token);
            await dropping.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (!dropping.IsCompletedSuccessfully)
                logger.Notice($"The publication {source.Slot} could not be dropped. The next cdc tail drops it.");
        }
    }

    private static async Task PrepareAsync(SourceOptions source, bool mustExist, ILogger logger, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(source, cancellationToken);
        if (mustExist && await new Publications(source, new WarningLog(logger)).FindAsync(database, cancellationToken) is null)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"There is no publication \"{source.Publication}\". Check --publication, or leave it out.");
        }

        foreach (var orphan in await OrphansAsync(database, cancellationToken))
        {
            // A failure is ignored, because this role may not drop a publication that another role left behind.
            var orphanSource = new SourceOptions { Connection = source.Connection, Slot = orphan, Publication = orphan };
            await DropAsync(orphanSource, logger, cancellationToken).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        }
    }

    private static async Task DropAsync(SourceOptions source, ILogger logger, CancellationToken cancellationToken)
    {
        await using var database = await SourceDatabase.ConnectAsync(source, cancellationToken);
        await new Publications(source, new WarningLog(logger)).DropAsync(database, cancellationToken);
    }
}
