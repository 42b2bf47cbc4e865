using CdcService.Replication.PgOutput;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Monitoring;

/// <summary>The library's log messages. None may hold row data or a secret.</summary>
internal static partial class Log
{
    [LoggerMessage(LogLevel.Warning, "{Notice}")]
    public static partial void Notice(this ILogger logger, string notice);

    [LoggerMessage(LogLevel.Error, "{Problem}")]
    public static partial void Problem(this ILogger logger, string problem);

    [LoggerMessage(LogLevel.Information, "Created the publication {Publication} with {Count} table(s)")]
    public static partial void PublicationCreated(this ILogger logger, string publication, int count);

    [LoggerMessage(LogLevel.Information, "{Table} was {Change} the publication {Publication}")]
    public static partial void PublicationChanged(this ILogger logger, string table, string change, string publication);

    [LoggerMessage(LogLevel.Information, "Created the slot {Slot} at {Lsn}")]
    public static partial void SlotCreated(this ILogger logger, string slot, Lsn lsn);

    [LoggerMessage(LogLevel.Warning, "Creating the slot {Slot} waits for an open transaction to end: {Transaction}")]
    public static partial void SlotWaits(this ILogger logger, string slot, string transaction);

    [LoggerMessage(LogLevel.Information, "Streaming {Database} on {Server} from {Lsn}, through the slot {Slot}")]
    public static partial void Streaming(this ILogger logger, string database, string server, Lsn lsn, string slot);

    [LoggerMessage("Not streaming: {Reason}. Connecting again in {Seconds:0.0} s")]
    public static partial void Reconnecting(this ILogger logger, LogLevel level, string reason, double seconds);

    [LoggerMessage(LogLevel.Information, "Stopping in the middle of a transaction or a copy. The next run goes on from there")]
    public static partial void StoppingMidway(this ILogger logger);

    [LoggerMessage(LogLevel.Information, "Reading a backlog of {Megabytes} MB in bulk, from {Lsn}")]
    public static partial void ReadingInBulk(this ILogger logger, ulong megabytes, Lsn lsn);

    [LoggerMessage(LogLevel.Information, "The rest of the backlog is left to the stream: {Cause}")]
    public static partial void BulkEnded(this ILogger logger, string cause);

    [LoggerMessage(LogLevel.Information, "Stopped, with everything up to {Lsn} confirmed")]
    public static partial void Stopped(this ILogger logger, Lsn lsn);

    [LoggerMessage(LogLevel.Warning, "The sink {Sink} failed: {Reason}. Trying again in {Seconds:0.0} s")]
    public static partial void SinkFailed(this ILogger logger, string sink, string reason, double seconds);

    [LoggerMessage(LogLevel.Information, "The sink {Sink} has recovered")]
    public static partial void SinkRecovered(this ILogger logger, string sink);

    [LoggerMessage(
        LogLevel.Warning,
        "The sink {Sink} is detached, since {Cause}. The others go on, and the server keeps the WAL from {Lsn} for it")]
    public static partial void SinkDetached(this ILogger logger, string sink, string cause, Lsn lsn);

    [LoggerMessage(LogLevel.Information, "The sink {Sink} is catching up from {Lsn}")]
    public static partial void SinkCatchingUp(this ILogger logger, string sink, Lsn lsn);

    [LoggerMessage(LogLevel.Information, "The sink {Sink} has rejoined the stream")]
    public static partial void SinkRejoined(this ILogger logger, string sink);

    [LoggerMessage(LogLevel.Warning, "The sink {Sink} refused the event {Id}, which is now a dead letter: {Reason}")]
    public static partial void DeadLettered(this ILogger logger, string sink, Position id, string reason);

    [LoggerMessage(
        LogLevel.Warning,
        "The slot {Slot} holds {Megabytes} MB of WAL. {Risk}. The slowest sink is {Sink}; a long transaction can be the cause too")]
    public static partial void WalRetained(this ILogger logger, string slot, long megabytes, string risk, string sink);

    [LoggerMessage(LogLevel.Information, "Taking the initial snapshot of {Count} table(s)")]
    public static partial void SnapshotBegins(this ILogger logger, int count);

    [LoggerMessage(LogLevel.Information, "Backfilling {Table}: {Cause}")]
    public static partial void Resyncing(this ILogger logger, string table, string cause);

    [LoggerMessage(LogLevel.Information, "Removing the rows of {Table} from the sink {Sink}, since no table has that name any more")]
    public static partial void ClearingGoneName(this ILogger logger, string table, string sink);

    [LoggerMessage(LogLevel.Information, "{Change} the event trigger {Name}")]
    public static partial void TriggerChanged(this ILogger logger, string change, string name);

    [LoggerMessage(LogLevel.Information, "Copying: {Progress}")]
    public static partial void Copying(this ILogger logger, string progress);

    [LoggerMessage(LogLevel.Information, "Copied {Progress}")]
    public static partial void Copied(this ILogger logger, string progress);

    [LoggerMessage(LogLevel.Information, "Standing by: another instance holds {Store}")]
    public static partial void StandingBy(this ILogger logger, string store);

    [LoggerMessage(LogLevel.Information, "Checking that the server still has the transaction that was delivered from {Lsn}")]
    public static partial void ProvingHistory(this ILogger logger, Lsn lsn);

    [LoggerMessage(LogLevel.Information, "Comparing the sink {Sink} with the source. {Cause}")]
    public static partial void ResyncBegins(this ILogger logger, string sink, string cause);

    [LoggerMessage(LogLevel.Information, "The sink {Sink} is level with the source, after {Differences} difference(s) were repaired")]
    public static partial void ResyncEnded(this ILogger logger, string sink, long differences);

    [LoggerMessage(LogLevel.Information, "Reindexing the sink {Sink}: {Step}")]
    public static partial void Reindex(this ILogger logger, string sink, string step);

    [LoggerMessage(LogLevel.Information, "Taking over")]
    public static partial void TakingOver(this ILogger logger);

    [LoggerMessage(LogLevel.Debug, "Received {Kind} at {Lsn}, {Bytes} bytes")]
    public static partial void Wire(this ILogger logger, MessageKind kind, Lsn lsn, int bytes);

    [LoggerMessage(LogLevel.Debug, "Confirmed {Lsn}")]
    public static partial void Confirmed(this ILogger logger, Lsn lsn);
}
