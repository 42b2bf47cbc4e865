using CdcService.Replication.Catalog;
using CdcService.Replication.Connections;
using CdcService.Replication.Monitoring;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Operations;

/// <summary>Streams live changes through a temporary slot, which the server drops when the connection ends for any reason.</summary>
internal static class Tail
{
    public const string Prefix = "cdc_tail_";

    private static readonly TimeSpan CleanUpTimeout = TimeSpan.FromSeconds(10);

    /// <summary>Streams until it is stopped. Without a <paramref name="publication"/>, it makes its own and drops it at the end.</summary>
    public static async Task RunAsync(
        string connection, IReadOnlyList<string> tables, string? publication, SinkRegistration sink, ILogger logger, CancellationToken stop)
    {
        // The connections have the publication's name as their application_name. That is how a later tail tells the publication
        // of a running tail from one that a killed tail left behind.
        var name = Prefix + Guid.NewGuid().ToString("N")[..12];
        var settings = ConnectionText.Parse(connection);
        settings.ApplicationName = name;
        var source = new SourceOptions
        {
            Connection = settings.ConnectionString,
            Slot = name,
            Publication = publication ?? name,
            Tables = tables,
            Snapshot = SnapshotMode.Never,
            PollInterval = TimeSpan.FromSeconds(2),
            IsTemporary = true,
        };
        var options = new PipelineOptions
        {
            Source = source,
            SpoolDirectory = Path.GetTempPath(),
            DrainTimeout = TimeSpan.FromSeconds(1),
            Sinks = { sink },
        };
        var pipeline = new Pipeline(options, logger);
        await PrepareAsync(source, mustExist: publication is not null, logger, stop);
        try
        {
            await pipeline.RunAsync(stop);
        }
        catch (CdcException e) when (e.Kind == CdcErrorKind.Gap)
        {
            throw new CdcException(
                CdcErrorKind.Gap,
                "The connection was lost, and its temporary slot with it, so changes would be missed. Run cdc tail again.",
                e);
        }
        finally
        {
            using var patience = new CancellationTokenSource(CleanUpTimeout);
            var dropping = DropAsync(source, logger, patience.Token);
            await dropping.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (!dropping.IsCompletedSuccessfully)
                logger.Notice($"The publication {name} could not be dropped. The next cdc tail drops it.");
        }
    }

    /// <summary>Lists the publications that killed tails have left behind. Each has the name that its tail's slot had.</summary>
    public static Task<List<string>> OrphansAsync(SourceDatabase database, CancellationToken cancellationToken) => database.QueryAsync(
        $"select pubname::text from pg_publication where pubname ~ '^{Prefix}[0-9a-f]{{12}}$' "
        + "and pubname::text not in (select application_name from pg_stat_activity where application_name is not null)",
        [],
        row => row.GetString(0),
        cancellationToken);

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
