using System.Collections.Concurrent;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>Warnings about a state of affairs, each given once in a run however often it is found.</summary>
internal sealed class Notices(ILogger logger)
{
    private readonly ConcurrentDictionary<string, bool> _given = new();

    public ILogger Logger => logger;

    public IEnumerable<string> Given => _given.Keys.Order(StringComparer.Ordinal);

    public void Once(string notice)
    {
        if (_given.TryAdd(notice, true))
            logger.Notice(notice);
    }
}
