using System.Globalization;
using Serilog;
using Serilog.Core;
using Serilog.Events;
using Serilog.Formatting;
using Serilog.Formatting.Display;

namespace CdcService.Telemetry;

/// <summary>Logs go to standard error, so that standard output has only data.</summary>
internal static class Logging
{
    public static Logger Create() => new LoggerConfiguration()
        .MinimumLevel.Information()
        .MinimumLevel.Override("Microsoft", LogEventLevel.Warning)
        .WriteTo.Console(new OneLineFormatter(), standardErrorFromLevel: LogEventLevel.Verbose)
        .CreateLogger();

    private sealed class OneLineFormatter : ITextFormatter
    {
        private readonly MessageTemplateTextFormatter _text = new("{Timestamp:HH:mm:ss} {Level:u3} {Message:l}", CultureInfo.InvariantCulture);

        public void Format(LogEvent logEvent, TextWriter output)
        {
            using var line = new StringWriter(CultureInfo.InvariantCulture);
            _text.Format(logEvent, line);
            output.WriteLine(TerminalText.Escape(line.ToString()));
        }
    }
}
