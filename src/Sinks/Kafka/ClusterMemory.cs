using System.Collections.Concurrent;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>What a sink has learnt about its cluster. Each failure ends a producer, and the next must not start from nothing.</summary>
internal sealed class ClusterMemory
{
    // The operator may change a topic at any time, so a refusal is trusted only briefly.
    private const long TrustMilliseconds = 30_000;
    private const int MostSizes = 10_000;

    private readonly ConcurrentDictionary<string, long> _needsKeysUntil = new();
    private readonly ConcurrentDictionary<Position, int> _refusedSizes = new();

    public BatchLimit BatchLimit { get; } = new();

    public TransactionLimit TransactionLimit { get; } = new();

    /// <summary>The topics that the sink has used, each as it was last described. Null until it has been.</summary>
    public ConcurrentDictionary<string, TopicFacts?> Topics { get; } = new();

    public void NoteNeedsKeys(string topic) => _needsKeysUntil[topic] = Environment.TickCount64 + TrustMilliseconds;

    /// <summary>Whether the broker has just refused a record of this topic because it had no key.</summary>
    public bool NeedsKeys(string topic) => _needsKeysUntil.TryGetValue(topic, out var until) && Environment.TickCount64 < until;

    public void NoteTooLarge(Position change, int size)
    {
        // The older half is dropped. If one of those is still to be sent, that costs one more refusal.
        if (_refusedSizes.Count >= MostSizes)
        {
            foreach (var old in _refusedSizes.Keys.Order().Take(MostSizes / 2))
                _refusedSizes.TryRemove(old, out _);
        }

        _refusedSizes[change] = size;
    }

    /// <summary>The size at which the broker has refused a record of this change, if it has.</summary>
    public int? RefusedSizeOf(Position change) => _refusedSizes.TryGetValue(change, out var size) ? size : null;
}
