using System.Globalization;
using Serilog;
using Serilog.Core;
using Serilog.Events;
using Serilog.Formatting.Display;

namespace CdcService.Telemetry;

/// <summary>Logs go to standard error, so that standard output has only data.</summary>
internal static class Logging
{
    public static Logger Create(StatusLine status) => new LoggerConfiguration()
        .MinimumLevel.Information()
        .MinimumLevel.Override("Microsoft", LogEventLevel.Warning)
        .WriteTo.Sink(new OneLineSink(status))
        .CreateLogger();

    private sealed class OneLineSink(StatusLine status) : ILogEventSink
    {
        private readonly MessageTemplateTextFormatter _text = new("{Timestamp:HH:mm:ss} {Level:u3} {Message:l}", CultureInfo.InvariantCulture);

        public void Emit(LogEvent logEvent)
        {
            using var line = new StringWriter(CultureInfo.InvariantCulture);
            _text.Format(logEvent, line);
            status.WriteAbove(TerminalText.Escape(line.ToString()));
        }
    }
}
