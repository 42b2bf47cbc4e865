using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>No message here may hold row data or a secret.</summary>
internal static partial class Log
{
    [LoggerMessage(LogLevel.Warning, "{Notice}")]
    public static partial void Notice(this ILogger logger, string notice);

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

    [LoggerMessage(LogLevel.Information, "Stopped, with everything up to {Lsn} confirmed")]
    public static partial void Stopped(this ILogger logger, Lsn lsn);

    [LoggerMessage(LogLevel.Warning, "The sink {Sink} failed: {Reason}. Trying again in {Seconds:0.0} s")]
    public static partial void SinkFailed(this ILogger logger, string sink, string reason, double seconds);

    [LoggerMessage(LogLevel.Information, "The sink {Sink} has recovered")]
    public static partial void SinkRecovered(this ILogger logger, string sink);
}
