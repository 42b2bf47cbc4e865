using System.Collections.Concurrent;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Postgres;

/// <summary>The log of one sink. It says each thing once, since a transaction may be tried several times.</summary>
internal sealed partial class ReplicaLog(string sink, ILogger logger)
{
    private readonly ConcurrentDictionary<string, bool> _said = new();

    /// <summary>The text continues a sentence whose subject is the sink.</summary>
    public void Tell(string text) => Say(LogLevel.Information, text);

    /// <inheritdoc cref="Tell"/>
    public void Warn(string text) => Say(LogLevel.Warning, text);

    [LoggerMessage("The sink \"{Sink}\" {Text}")]
    private static partial void Write(ILogger logger, LogLevel level, string sink, string text);

    private void Say(LogLevel level, string text)
    {
        if (_said.TryAdd(text, true))
            Write(logger, level, sink, text);
    }
}
