using System.Collections.Concurrent;
using CdcService.Replication.Types;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Monitoring;

/// <summary>Logs warnings about lasting conditions, each once in a run however often the condition is found.</summary>
internal sealed class WarningLog(ILogger logger)
{
    private const int MostRemembered = 100_000;

    private readonly ConcurrentDictionary<string, bool> _given = new();

    public ILogger Logger => logger;

    public IEnumerable<string> Given => _given.Keys.Order(StringComparer.Ordinal);

    public void Once(string notice)
    {
        // The set needs a bound, since warnings name tables and a database can create and drop tables without end.
        if (_given.Count >= MostRemembered)
            _given.Clear();
        var shown = BadBytes.Show(notice);
        if (_given.TryAdd(shown, true))
            logger.Notice(shown);
    }
}
