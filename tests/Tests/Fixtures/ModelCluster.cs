using CdcService.Sinks.Kafka;
using Confluent.Kafka;

namespace CdcService.Tests;

/// <summary>Answers requests about topics as Kafka's protocol documents it. The stand-in has no such requests.</summary>
internal sealed class ModelCluster : IKafkaAdmin
{
    public Dictionary<string, TopicFacts> Topics { get; } = [];

    /// <summary>The broker's refusal to create a topic, or null.</summary>
    public Func<TopicPlan, ErrorCode?> Refuses { get; set; } = _ => null;

    public bool CreatesTopicsByItself { get; set; }

    public void Add(TopicPlan plan) => Topics[plan.Name] = new TopicFacts(plan.Name)
    {
        Id = Guid.NewGuid().ToString(),
        Partitions = plan.Partitions ?? 1,
        Replicas = plan.Replicas ?? 1,
        LeastInSync = plan.Replicas ?? 1,
        Settings = new Dictionary<string, string> { ["cleanup.policy"] = "delete" }
            .Where(usual => !plan.Settings.ContainsKey(usual.Key))
            .Concat(plan.ToSpecification().Configs)
            .ToDictionary(),
    };

    public void AddWithDefaults(string topic) => Add(new TopicPlan(topic, null, null, new Dictionary<string, string>()));

    public Task<Dictionary<string, int>> ListAsync(CancellationToken cancellationToken) => Task.FromResult(
        Topics.Values.Where(topic => topic.Error == ErrorCode.NoError).ToDictionary(topic => topic.Name, topic => topic.Partitions));

    public Task<List<TopicFacts>?> DescribeAsync(IReadOnlyList<string> topics, bool withSettings, CancellationToken cancellationToken)
    {
        var described = topics.Select(name => Topics.GetValueOrDefault(name, new(name, ErrorCode.UnknownTopicOrPart)));
        return Task.FromResult<List<TopicFacts>?>([.. described]);
    }

    public Task<Dictionary<string, Error>> CreateAsync(
        IReadOnlyList<TopicPlan> topics, bool validateOnly, CancellationToken cancellationToken)
    {
        var answers = topics.ToDictionary(topic => topic.Name, topic => new Error(Refuses(topic) ?? ErrorCode.NoError));
        foreach (var topic in topics.Where(topic => !validateOnly && !answers[topic.Name].IsError))
            Add(topic);
        return Task.FromResult(answers);
    }

    public Task<int?> WaitForAsync(string topic, bool brokerMayCreate, CancellationToken cancellationToken)
    {
        if (brokerMayCreate && CreatesTopicsByItself)
            AddWithDefaults(topic);
        return Task.FromResult(Topics.GetValueOrDefault(topic)?.Partitions);
    }
}
