using System.Collections.Concurrent;
using CdcService.Replication.Types;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Monitoring;

/// <summary>Warnings about a state of affairs, each given once in a run however often it is found.</summary>
internal sealed class WarningLog(ILogger logger)
{
    private const int MostRemembered = 100_000;

    private readonly ConcurrentDictionary<string, bool> _given = new();

    public ILogger Logger => logger;

    public IEnumerable<string> Given => _given.Keys.Order(StringComparer.Ordinal);

    public void Once(string notice)
    {
        // Warnings name tables, and a database can make and drop those for ever.
        if (_given.Count >= MostRemembered)
            _given.Clear();
        if (_given.TryAdd(notice = BadBytes.Show(notice), true))
            logger.Notice(notice);
    }
}
