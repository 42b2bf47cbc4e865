using System.Diagnostics;
using System.Text.RegularExpressions;
using Confluent.Kafka;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Logs the Kafka client's trouble. librdkafka retries an unreachable broker by itself and without end, so this makes
/// that visible, without a line for each try. It also keeps the causes that librdkafka only logs, for the errors that follow.
/// </summary>
internal sealed partial class KafkaLog(ILogger logger)
{
    private static readonly TimeSpan Quiet = TimeSpan.FromSeconds(10);

    private long? _lastWarning;

    /// <summary>Why a connection last failed. A refused login is kept over later, vaguer failures.</summary>
    public string? ConnectionFailure { get; private set; }

    /// <summary>Why librdkafka gave up the transaction. Its records are only reported as purged.</summary>
    public string? TransactionFailure { get; private set; }

    /// <summary>The last refusal of a request that librdkafka sends again by itself. See <see cref="StallWatch"/>.</summary>
    public RetriedRequest? Retried { get; set; }

    public void Report(Error error)
    {
        // The error that all brokers are down follows those that say why.
        if (error.IsFatal || (error.Code == ErrorCode.Local_AllBrokersDown && ConnectionFailure is not null))
            return;
        NoteCause(error.Reason);
        Waiting(KafkaAdvice.ForLogin(error.Reason) is { } fix ? $"{error.Reason}. {fix}" : error.Reason);
    }

    /// <summary>Only a message about the user's own properties is logged as a warning. The others are for debugging.</summary>
    public void Report(LogMessage message)
    {
        NoteCause(message);
        var isAboutUserProperty = message.Facility == "CONFWARN"
            && !message.Message.Contains("enable.gapless", StringComparison.Ordinal);
        Detail(logger, isAboutUserProperty ? LogLevel.Warning : LogLevel.Debug, message.Message);
    }

    public void NoteCause(LogMessage message)
    {
        var text = ThreadName().Replace(message.Message, "");
        if (message.Facility == "FAIL" && message.Level < SyslogLevel.Debug)
            NoteCause(text);
        else if (message.Facility == "TXNERR" && message.Level < SyslogLevel.Debug)
            TransactionFailure = text;
        else if (message.Facility == "MSGSET" && Refusal().Match(text) is { Success: true } refusal)
            Retried = new RetriedRequest(refusal.Groups["topic"].Value, refusal.Groups["reason"].Value);
    }

    public void NoteCause(string connectionFailure)
    {
        var hasRefusal = ConnectionFailure is { } known && KafkaAdvice.ForLogin(known) is not null;
        if (!hasRefusal || KafkaAdvice.ForLogin(connectionFailure) is not null)
            ConnectionFailure = connectionFailure;
    }

    /// <summary>Says why changes wait, unless that was said a moment ago.</summary>
    public void Waiting(string reason)
    {
        if (_lastWarning is { } last && Stopwatch.GetElapsedTime(last) < Quiet)
            return;
        _lastWarning = Stopwatch.GetTimestamp();
        Trouble(logger, reason);
    }

    public void Created(string topic) => Created(logger, topic);

    public void NotCreated(string topic, string reason) => NotCreated(logger, topic, reason.TrimEnd('.'));

    public void Deleted(string topic) => Deleted(logger, topic);

    public void Marked(string change, string columns) => Marked(logger, change, columns);

    public void Warn(string warning) => Warn(logger, warning);

    public void Unwatched(string reason) => Detail(logger, LogLevel.Debug, $"the topics cannot be described: {reason}");

    [LoggerMessage(LogLevel.Information, "Created the topic {Topic}")]
    private static partial void Created(ILogger logger, string topic);

    [LoggerMessage(
        LogLevel.Warning,
        "Cannot create the topic {Topic}: {Reason}. The broker has created it by itself, without the configured settings")]
    private static partial void NotCreated(ILogger logger, string topic, string reason);

    [LoggerMessage(
        LogLevel.Warning,
        "The topic {Topic} was deleted, and the records that it had are lost. To send a table's rows again: cdc backfill TABLE")]
    private static partial void Deleted(ILogger logger, string topic);

    [LoggerMessage(LogLevel.Warning, "The record for {Change} is over Kafka's size limit, and has markers in place of {Columns}")]
    private static partial void Marked(ILogger logger, string change, string columns);

    [LoggerMessage(LogLevel.Warning, "{Warning}")]
    private static partial void Warn(ILogger logger, string warning);

    [LoggerMessage(LogLevel.Warning, "Kafka: {Reason}. Changes wait until it answers")]
    private static partial void Trouble(ILogger logger, string reason);

    [LoggerMessage("librdkafka: {Text}")]
    private static partial void Detail(ILogger logger, LogLevel level, string text);

    [GeneratedRegex(@"^\[thrd:.*?\]: ")]
    private static partial Regex ThreadName();

    [GeneratedRegex(@"(?<topic>[\w.-]+) \[[0-9]+\]: MessageSet with .* encountered error: (?<reason>.*) \(actions ")]
    private static partial Regex Refusal();
}
