using System.Collections.Concurrent;
using CdcService.Replication.Primitives;
using Microsoft.Extensions.Logging;

namespace CdcService.Replication.Monitoring;

/// <summary>
/// Tracks what a run is waiting for, or trying again and again. A wait that has lasted a few seconds is reported in the
/// log and in the status.
/// </summary>
internal sealed class Waits(ILogger logger)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(3);

    private readonly ConcurrentDictionary<object, Wait> _all = new();

    /// <summary>Raised when <see cref="Long"/> has changed.</summary>
    public AsyncEvent Changed { get; } = new();

    /// <summary>The waits that have lasted long enough to be reported, each with the time at which it began.</summary>
    public Trouble[] Long => _all.Values
        .Where(wait => wait.IsLong)
        .Select(wait => wait.Trouble)
        .OrderBy(wait => wait.At)
        .ToArray();

    /// <summary>Begins a wait, which ends when the result is disposed.</summary>
    /// <param name="what">Sentences that say what waits, for what, and any fix.</param>
    public IDisposable Begin(string what)
    {
        var key = new object();
        Set(key, what);
        return new Scope(() => Set(key, null));
    }

    /// <summary>Begins a wait that lasts over several tries, changes its description, or ends it.</summary>
    /// <param name="key">Identifies the wait.</param>
    /// <param name="what">The description, as for <see cref="Begin"/>. Null ends the wait.</param>
    /// <param name="isLogged">False if the caller logs each try itself.</param>
    public void Set(object key, string? what, bool isLogged = true)
    {
        if (what is null)
        {
            if (!_all.TryRemove(key, out var ended))
                return;
            ended.Timer.Dispose();
            if (ended.IsLong)
                Changed.Raise();
            return;
        }

        var wait = _all.GetOrAdd(key, _ =>
        {
            var trouble = new Trouble(DateTime.UtcNow, what);
            var timer = new Timer(_ => Report(key, isLogged), null, Patience, Timeout.InfiniteTimeSpan);
            return new Wait(trouble, timer);
        });
        if (wait.Trouble.Message == what)
            return;
        wait.Trouble = wait.Trouble with { Message = what };
        if (wait.IsLong)
            Report(key, isLogged);
    }

    /// <summary>Ends all waits except the one with a given key, as is needed when a connection ends.</summary>
    public void EndAll(object? except = null)
    {
        foreach (var key in _all.Keys.Where(key => !key.Equals(except)))
            Set(key, null);
    }

    private void Report(object key, bool isLogged)
    {
        if (!_all.TryGetValue(key, out var wait))
            return;
        wait.IsLong = true;
        if (isLogged)
            logger.Notice(wait.Trouble.Message);
        Changed.Raise();
    }

    private sealed class Wait(Trouble trouble, Timer timer)
    {
        public Trouble Trouble { get; set; } = trouble;

        public Timer Timer => timer;

        public bool IsLong { get; set; }
    }

    private sealed class Scope(Action end) : IDisposable
    {
        public void Dispose() => end();
    }
}
