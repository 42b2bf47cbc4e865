using System.Diagnostics;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Sinks.Kafka;

/// <summary>Makes requests about topics on another client's connections, and reads every answer. Dispose it before that client.</summary>
internal sealed class KafkaAdmin(Handle client, KafkaSinkOptions options, KafkaLog log) : IKafkaAdmin, IDisposable
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(15);
    private static readonly TimeSpan Propagation = TimeSpan.FromSeconds(5);
    private static readonly Error NoApi = new(ErrorCode.UnsupportedVersion, "the cluster takes no requests to create topics");

    // Closing the admin client takes a tenth of a second, which a producer that only refuses a record is spared.
    private readonly Lazy<IAdminClient> _admin = new(() => new DependentAdminClientBuilder(client).Build());
    private bool _lacksController;

    public IAdminClient Client => _admin.Value;

    public async Task<Dictionary<string, int>> ListAsync(CancellationToken cancellationToken)
    {
        // The tries are short at first, so that a refused login is reported at once.
        for (var patience = TimeSpan.FromMilliseconds(300); ; patience *= 2)
        {
            try
            {
                var cluster = await Task.Run(() => Client.GetMetadata(patience), cancellationToken);

                // librdkafka sends admin requests to the controller, and would wait in vain for one that is no broker.
                var controller = Librdkafka.ControllerOf(client);
                _lacksController = controller >= 0 && !cluster.Brokers.Exists(broker => broker.BrokerId == controller);
                return cluster.Topics.ToDictionary(topic => topic.Topic, topic => topic.Partitions.Count);
            }
            catch (KafkaException e)
            {
                var isUnconnected = e.Error.Code == ErrorCode.Local_Transport;
                var cause = (isUnconnected ? log.ConnectionFailure : null) ?? e.Error.Reason;
                var isHopeless = KafkaAdvice.ForLogin(cause) is not null || patience.TotalSeconds > (isUnconnected ? 2 : 15);
                if (isHopeless)
                    throw new KafkaException(new Error(e.Error.Code, KafkaAdvice.Unreachable(cause)));
            }
        }
    }

    public async Task<List<TopicFacts>?> DescribeAsync(IReadOnlyList<string> topics, bool withSettings, CancellationToken cancellationToken)
    {
        if (_lacksController)
            return null;
        List<TopicDescription> described;
        try
        {
            var request = new DescribeTopicsOptions { RequestTimeout = Patience, IncludeAuthorizedOperations = true };
            var answer = Client.DescribeTopicsAsync(TopicCollection.OfTopicNames(topics), request);
            described = (await answer.WaitAsync(cancellationToken)).TopicDescriptions;
        }
        catch (DescribeTopicsException e)
        {
            described = e.Results.TopicDescriptions;
        }
        catch (KafkaException e) when (IsUnsupported(e.Error))
        {
            return null;
        }

        var facts = described.ConvertAll(FactsOf);
        var readable = facts.FindAll(topic => topic.Error == ErrorCode.NoError && MayReadSettings(topic));
        if (!withSettings || readable.Count == 0)
            return facts;
        var settings = await SettingsAsync(readable, cancellationToken);
        return facts.ConvertAll(topic => topic with { Settings = settings.GetValueOrDefault(topic.Name) });

        static bool MayReadSettings(TopicFacts topic) => topic.Rights?.Contains(AclOperation.DescribeConfigs) != false;
    }

    public async Task<Dictionary<string, Error>> CreateAsync(
        IReadOnlyList<TopicPlan> topics, bool validateOnly, CancellationToken cancellationToken)
    {
        if (_lacksController)
            return ForAll(NoApi);
        try
        {
            var request = new CreateTopicsOptions
            {
                RequestTimeout = Patience,
                OperationTimeout = Propagation,
                ValidateOnly = validateOnly,
            };
            await Client.CreateTopicsAsync(topics.Select(topic => topic.ToSpecification()), request).WaitAsync(cancellationToken);
            return ForAll(ErrorCode.NoError);
        }
        catch (CreateTopicsException e)
        {
            return e.Results.ToDictionary(result => result.Topic, result => result.Error);
        }
        catch (KafkaException e)
        {
            return ForAll(IsUnsupported(e.Error) ? new Error(ErrorCode.UnsupportedVersion, e.Error.Reason) : e.Error);
        }

        Dictionary<string, Error> ForAll(Error error) => topics.ToDictionary(topic => topic.Name, _ => error);
    }

    public async Task<int?> WaitForAsync(string topic, bool brokerMayCreate, CancellationToken cancellationToken)
    {
        if (brokerMayCreate && ProducerSettings.ForbidsAutoCreation(options))
            await Task.Run(() => AskBrokerToCreate(topic), cancellationToken);
        var begunAt = Stopwatch.GetTimestamp();
        while (true)
        {
            var found = await Task.Run(() => Client.GetMetadata(topic, Propagation).Topics[0], cancellationToken);
            if (found.Partitions.Count > 0)
                return found.Partitions.Count;
            if (found.Error.Code == ErrorCode.TopicAuthorizationFailed)
                throw new KafkaException(new Error(found.Error.Code, KafkaAdvice.Explain(found.Error, topic, transactionalId: null)));
            if (Stopwatch.GetElapsedTime(begunAt) > Propagation)
                return null;
            await Task.Delay(25, cancellationToken);
        }
    }

    public void Dispose()
    {
        if (_admin.IsValueCreated)
            Client.Dispose();
    }

    private static bool IsUnsupported(Error error) => error.Code is ErrorCode.Local_UnsupportedFeature or ErrorCode.UnsupportedVersion;

    private static TopicFacts FactsOf(TopicDescription topic)
    {
        if (topic.Error.IsError || topic.Partitions.Count == 0)
            return new TopicFacts(topic.Name, topic.Error.IsError ? topic.Error.Code : ErrorCode.LeaderNotAvailable);
        var hasId = topic.TopicId is { } id && (id.MostSignificantBits | id.LeastSignificantBits) != 0;
        return new TopicFacts(topic.Name)
        {
            Id = hasId ? topic.TopicId.ToString() : null,
            Partitions = topic.Partitions.Count,
            Replicas = topic.Partitions.Min(partition => partition.Replicas.Count),
            LeastInSync = topic.Partitions.Min(partition => partition.Leader is { Id: >= 0 } ? partition.ISR.Count : 0),

            // Whoever gets a description may describe, so an empty list means that the broker does not tell.
            Rights = topic.AuthorizedOperations is { Count: > 0 } rights ? rights : null,
        };
    }

    /// <summary>Reads the settings of those topics for which the cluster gives them. The sink itself needs no right to them.</summary>
    private async Task<Dictionary<string, Dictionary<string, string>>> SettingsAsync(
        List<TopicFacts> topics, CancellationToken cancellationToken)
    {
        try
        {
            var resources = topics.Select(topic => new ConfigResource { Type = ResourceType.Topic, Name = topic.Name });
            var answer = Client.DescribeConfigsAsync(resources, new DescribeConfigsOptions { RequestTimeout = Patience });
            var results = await answer.WaitAsync(cancellationToken);
            return results.ToDictionary(result => result.ConfigResource.Name, result => ValuesOf(result.Entries));
        }
        catch (DescribeConfigsException e)
        {
            return e.Results
                .Where(result => !result.Error.IsError)
                .ToDictionary(result => result.ConfigResource.Name, result => ValuesOf(result.Entries));
        }
        catch (KafkaException e) when (IsUnsupported(e.Error))
        {
            return [];
        }

        static Dictionary<string, string> ValuesOf(Dictionary<string, ConfigEntryResult> entries) =>
            entries.Where(entry => entry.Value.Value is not null).ToDictionary(entry => entry.Key, entry => entry.Value.Value);
    }

    private void AskBrokerToCreate(string topic)
    {
        var settings = ConnectionSettings.Of(options);
        settings["allow.auto.create.topics"] = "true";
        using var producer = KafkaClients.Producer(settings, options, log);
        using var admin = new DependentAdminClientBuilder(producer.Handle).Build();
        admin.GetMetadata(topic, Propagation);
    }
}
