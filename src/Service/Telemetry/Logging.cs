using System.Globalization;
using CdcService.Commands;
using CdcService.Configuration;
using Serilog;
using Serilog.Core;
using Serilog.Events;
using Serilog.Extensions.Logging;
using Serilog.Formatting.Display;

namespace CdcService.Telemetry;

/// <summary>
/// The log. It goes to standard error, so that standard output has only data. It is created before the configuration
/// is read, and <see cref="Apply"/> sets its level and format afterwards.
/// </summary>
internal sealed class Logging : ILogEventSink, IDisposable
{
    private readonly MessageTemplateTextFormatter _text = new("{Timestamp:HH:mm:ss} {Level:u3} {Message:l}", CultureInfo.InvariantCulture);
    private readonly MessageTemplateTextFormatter _message = new("{Message:l}", CultureInfo.InvariantCulture);
    private readonly LoggingLevelSwitch _level = new();

    public Logging()
    {
        Serilog = new LoggerConfiguration()
            .MinimumLevel.ControlledBy(_level)
            .MinimumLevel.Override("Microsoft", LogEventLevel.Fatal)
            .WriteTo.Sink(this)
            .CreateLogger();
        Logger = new SerilogLoggerFactory(Serilog).CreateLogger("cdc");
    }

    public Logger Serilog { get; }

    public Microsoft.Extensions.Logging.ILogger Logger { get; }

    public StatusLine Status { get; } = new();

    public bool IsJson { get; private set; }

    public void Apply(LogEventLevel level, LogFormat format)
    {
        _level.MinimumLevel = level;
        IsJson = format == LogFormat.Json || (format == LogFormat.Auto && Console.IsErrorRedirected);
    }

    public void Emit(LogEvent logEvent)
    {
        using var text = new StringWriter(CultureInfo.InvariantCulture);
        var formatter = IsJson ? _message : _text;
        formatter.Format(logEvent, text);
        Status.WriteAbove(IsJson ? ToJson(logEvent, text.ToString()) : TerminalText.Escape(text.ToString()));
    }

    public void Dispose() => Status.Dispose();

    private static string ToJson(LogEvent logEvent, string message) => JsonLine.Of(json =>
    {
        json.WriteString("time", logEvent.Timestamp.UtcDateTime);
        json.WriteString("level", logEvent.Level.ToString().ToLowerInvariant());
        json.WriteString("message", message);
        foreach (var (name, value) in logEvent.Properties)
        {
            if (name is "SourceContext" or "EventId" or "Notice" or "Problem")
                continue;
            var camelCaseName = char.ToLowerInvariant(name[0]) + name[1..];
            var text = value is ScalarValue scalar ? Convert.ToString(scalar.Value, CultureInfo.InvariantCulture) : value.ToString();
            json.WriteString(camelCaseName, text);
        }
    });
}
