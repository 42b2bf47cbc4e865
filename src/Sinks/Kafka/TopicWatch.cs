using System.Collections.Concurrent;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>
/// Reports what happens to the sink's topics behind its back. A producer notices nothing when a topic is deleted and comes back,
/// so the topics are described now and then, and compared with the last time and with their plans.
/// </summary>
internal sealed class TopicWatch(IKafkaAdmin admin, ClusterMemory memory, KafkaLog log) : IAsyncDisposable
{
    private static readonly TimeSpan Interval = TimeSpan.FromSeconds(30);

    // A snapshot starts many topics in a row, which are then described together.
    private static readonly TimeSpan Rest = TimeSpan.FromSeconds(1);

    private readonly ConcurrentDictionary<string, TopicPlan> _plans = new();
    private readonly SemaphoreSlim _hasNewTopics = new(0);
    private readonly CancellationTokenSource _closing = new();
    private Task? _watching;

    /// <summary>How many partitions a topic had at the last look, if there was one.</summary>
    public int? PartitionsOf(string topic) => memory.Topics.GetValueOrDefault(topic)?.Partitions;

    /// <summary>Notes that a topic has just been created. If the sink has used one of that name before, that one is gone.</summary>
    public void NoteNew(string topic)
    {
        if (memory.Topics.TryRemove(topic, out _))
            log.Deleted(topic);
    }

    public void Follow(IEnumerable<TopicPlan> topics)
    {
        foreach (var plan in topics)
        {
            _plans[plan.Name] = plan;
            memory.Topics.TryAdd(plan.Name, null);
        }

        _hasNewTopics.Release();
        _watching ??= Task.Run(() => WatchAsync(_closing.Token));
    }

    public async Task LookAsync(CancellationToken cancellationToken)
    {
        var described = await admin.DescribeAsync([.. _plans.Keys], withSettings: false, cancellationToken) ?? [];
        var unseen = described.Where(IsUnseen).Select(topic => topic.Name).ToList();
        if (unseen.Count == 0)
            return;
        foreach (var topic in await admin.DescribeAsync(unseen, withSettings: true, cancellationToken) ?? [])
        {
            if (topic.Error != ErrorCode.NoError)
                continue;
            memory.Topics[topic.Name] = topic with { Settings = null };
            var plan = _plans[topic.Name];
            if (plan.DifferenceFrom(topic) is { } difference)
                log.Warn(difference);
        }
    }

    public async ValueTask DisposeAsync()
    {
        await _closing.CancelAsync();
        await (_watching ?? Task.CompletedTask).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        _closing.Dispose();
        _hasNewTopics.Dispose();
    }

    /// <summary>Reports how a topic has changed since the last look. Returns true if it is one that no look has seen.</summary>
    private bool IsUnseen(TopicFacts topic)
    {
        var before = memory.Topics.GetValueOrDefault(topic.Name);
        if (before is null)
            return topic.Error == ErrorCode.NoError;
        if (topic.Error == ErrorCode.UnknownTopicOrPart)
            NoteNew(topic.Name);
        if (topic.Error != ErrorCode.NoError)
            return false;

        // Partitions are never removed, which shows a new topic on a broker that has no ids.
        if ((before.Id is not null && topic.Id != before.Id) || topic.Partitions < before.Partitions)
        {
            NoteNew(topic.Name);
            WarnOfUnreadableSettings(topic);
            return true;
        }

        if (topic.Partitions > before.Partitions && !_plans[topic.Name].IsForPosition)
        {
            log.Warn(
                $"The topic {topic.Name} has grown from {before.Partitions} to {topic.Partitions} partitions. A key's older records "
                + "stay in its old partition, so consumers must order a key's events by their ids.");
        }

        memory.Topics[topic.Name] = topic;
        return false;
    }

    private void WarnOfUnreadableSettings(TopicFacts topic)
    {
        var settings = _plans[topic.Name].Settings;
        if (settings.Count > 0 && topic.Rights?.Contains(AclOperation.DescribeConfigs) == false)
            log.Warn($"cdc did not create the new topic {topic.Name}. Check its {string.Join(", ", settings.Keys)}.");
    }

    private async Task WatchAsync(CancellationToken cancellationToken)
    {
        while (true)
        {
            await _hasNewTopics.WaitAsync(Interval, cancellationToken);
            while (_hasNewTopics.CurrentCount > 0)
                await _hasNewTopics.WaitAsync(cancellationToken);
            try
            {
                await LookAsync(cancellationToken);
            }
            catch (KafkaException e)
            {
                // The producer reports a cluster that does not answer, and the next look makes up for this one.
                log.Unwatched(e.Error.Reason);
            }

            await Task.Delay(Rest, cancellationToken);
        }
    }
}
