using System.Diagnostics;
using Confluent.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Logs the Kafka client's trouble. librdkafka retries an unreachable broker by itself and without end, so this makes
/// that visible, without a line for each try.
/// </summary>
internal sealed partial class KafkaLog(ILogger logger)
{
    private static readonly TimeSpan Quiet = TimeSpan.FromSeconds(10);

    private long? _lastWarning;

    public void Report(Error error)
    {
        if (error.IsFatal || (_lastWarning is { } last && Stopwatch.GetElapsedTime(last) < Quiet))
            return;
        _lastWarning = Stopwatch.GetTimestamp();
        Trouble(logger, error.Reason);
    }

    /// <summary>Only a message about the user's own properties is logged as a warning. The others are for debugging.</summary>
    public void Report(LogMessage message)
    {
        var isAboutUserProperty = message.Facility == "CONFWARN"
            && !message.Message.Contains("enable.gapless", StringComparison.Ordinal);
        Detail(logger, isAboutUserProperty ? LogLevel.Warning : LogLevel.Debug, message.Message);
    }

    public void Created(string topic) => Created(logger, topic);

    public void NotCreated(string topic, string reason) => NotCreated(logger, topic, reason.TrimEnd('.'));

    [LoggerMessage(LogLevel.Information, "Created the topic {Topic}")]
    private static partial void Created(ILogger logger, string topic);

    [LoggerMessage(
        LogLevel.Warning,
        "Cannot create the topic {Topic}: {Reason}. Unless the broker creates it by itself, its records wait until you do")]
    private static partial void NotCreated(ILogger logger, string topic, string reason);

    [LoggerMessage(LogLevel.Warning, "Kafka: {Reason}. Changes wait until it answers")]
    private static partial void Trouble(ILogger logger, string reason);

    [LoggerMessage("librdkafka: {Text}")]
    private static partial void Detail(ILogger logger, LogLevel level, string text);
}
