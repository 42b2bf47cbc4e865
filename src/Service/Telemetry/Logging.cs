using System.Globalization;
using CdcService.Commands;
using CdcService.Configuration;
using Serilog;
using Serilog.Core;
using Serilog.Events;
using Serilog.Extensions.Logging;
using Serilog.Formatting.Display;

namespace CdcService.Telemetry;

/// <summary>The log. It goes to standard error, so that standard output has only data. It exists before the configuration that sets its level is read.</summary>
internal sealed class Logging : ILogEventSink, IDisposable
{
    private readonly MessageTemplateTextFormatter _text = new("{Timestamp:HH:mm:ss} {Level:u3} {Message:l}", CultureInfo.InvariantCulture), _message = new("{Message:l}", CultureInfo.InvariantCulture);
    private readonly LoggingLevelSwitch _level = new();

    public Logging()
    {
        Serilog = new LoggerConfiguration().MinimumLevel.ControlledBy(_level).MinimumLevel.Override("Microsoft", LogEventLevel.Fatal).WriteTo.Sink(this).CreateLogger();
        Logger = new SerilogLoggerFactory(Serilog).CreateLogger("cdc");
    }

    public Logger Serilog { get; }

    public Microsoft.Extensions.Logging.ILogger Logger { get; }

    public StatusLine Status { get; } = new();

    public bool IsJson { get; private set; }

    public void Apply(LogEventLevel level, LogFormat format) => (_level.MinimumLevel, IsJson) = (level, format == LogFormat.Json || (format == LogFormat.Auto && Console.IsErrorRedirected));

    public void Emit(LogEvent logEvent)
    {
        using var text = new StringWriter(CultureInfo.InvariantCulture);
        (IsJson ? _message : _text).Format(logEvent, text);
        Status.WriteAbove(!IsJson ? TerminalText.Escape(text.ToString()) : JsonLine.Of(json =>
        {
            json.WriteString("time", logEvent.Timestamp.UtcDateTime);
            json.WriteString("level", logEvent.Level.ToString().ToLowerInvariant());
            json.WriteString("message", text.ToString());
            foreach (var (name, value) in logEvent.Properties.Where(property => property.Key is not ("SourceContext" or "EventId" or "Notice" or "Problem")))
                json.WriteString(char.ToLowerInvariant(name[0]) + name[1..], value is ScalarValue scalar ? Convert.ToString(scalar.Value, CultureInfo.InvariantCulture) : value.ToString());
        }));
    }

    public void Dispose() => Status.Dispose();
}
