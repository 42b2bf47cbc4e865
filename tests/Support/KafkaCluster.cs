using System.Runtime.InteropServices;
using Confluent.Kafka;
using Confluent.Kafka.Admin;

namespace CdcService.Support;

/// <summary>The protocol's numbers for the requests that tests make fail.</summary>
public enum KafkaRequest
{
    Produce = 0,
    Fetch = 1,
    ListOffsets = 2,
    FindCoordinator = 10,
    InitProducerId = 22,
    AddPartitionsToTxn = 24,
    EndTxn = 26,
}

/// <summary>
/// The real cluster that <c>CDC_TEST_KAFKA</c> names, or else a stand-in: librdkafka's mock cluster, which speaks the
/// wire protocol over TCP and keeps only the last few megabytes of each partition.
/// </summary>
public sealed partial class KafkaCluster : IDisposable
{
    private const int AllBrokers = -1;

    private readonly nint _owner;
    private readonly nint _mock;

    // The package's default Linux build needs a SASL library that Debian lacks. Confluent.Kafka falls back in the same way.
    static KafkaCluster() => NativeLibrary.SetDllImportResolver(typeof(KafkaCluster).Assembly, (name, assembly, paths) =>
    {
        var isUnloadable = name == "librdkafka" && !NativeLibrary.TryLoad(name, assembly, paths, out _);
        return isUnloadable ? NativeLibrary.Load("centos8-librdkafka", assembly, paths) : 0;
    });

    private KafkaCluster(string bootstrapServers) => BootstrapServers = bootstrapServers;

    private KafkaCluster(int brokers)
    {
        var settings = rd_kafka_conf_new();
        Check(rd_kafka_conf_set(settings, "log_level", "0", 0, 0));
        _owner = rd_kafka_new(type: 0, settings, 0, 0);
        _mock = rd_kafka_mock_cluster_new(_owner, brokers);
        BootstrapServers = Marshal.PtrToStringUTF8(rd_kafka_mock_cluster_bootstraps(_mock))!;
    }

    public string BootstrapServers { get; private set; }

    public bool IsStandIn => _mock != 0;

    public static string? RealServers => Environment.GetEnvironmentVariable("CDC_TEST_KAFKA") is { Length: > 0 } real ? real : null;

    public static KafkaCluster RealOrStandIn(int brokers = 3) => RealServers is { } real ? new(real) : StandIn(brokers);

    /// <summary>Only the stand-in can be made to fail.</summary>
    public static KafkaCluster StandIn(int brokers = 3) => new(brokers);

    public async Task CreateTopicAsync(string topic, int partitions, Dictionary<string, string>? settings = null)
    {
        if (IsStandIn)
        {
            Check(rd_kafka_mock_topic_create(_mock, topic, partitions, 1));
            return;
        }

        using var admin = Admin();
        var specification = new TopicSpecification { Name = topic, NumPartitions = partitions, ReplicationFactor = -1, Configs = settings };
        await admin.CreateTopicsAsync([specification]);
        await Wait.Until(() => admin.GetMetadata(TimeSpan.FromSeconds(10)).Topics.Any(IsCreatedWithLeaders));

        bool IsCreatedWithLeaders(TopicMetadata found) => found.Topic == topic && found.Partitions.All(partition => partition.Leader >= 0);
    }

    /// <summary>The next produce requests get these errors, one each.</summary>
    public void FailProduceRequests(params ErrorCode[] errors) => FailRequests(KafkaRequest.Produce, errors);

    /// <summary>The next requests of a kind get these errors, one each.</summary>
    public void FailRequests(KafkaRequest kind, params ErrorCode[] errors) =>
        rd_kafka_mock_push_request_errors_array(_mock, (short)kind, errors.Length, Array.ConvertAll(errors, error => (int)error));

    public void StopFailing(KafkaRequest kind) => rd_kafka_mock_clear_request_errors(_mock, (short)kind);

    /// <summary>Delays each answer.</summary>
    public void SetRoundTrip(int milliseconds) => Check(rd_kafka_mock_broker_set_rtt(_mock, AllBrokers, milliseconds));

    public IAdminClient Admin() => new AdminClientBuilder(new AdminClientConfig { BootstrapServers = BootstrapServers }).Build();

    public async Task DeleteTopicAsync(string topic)
    {
        if (IsStandIn)
        {
            Check(rd_kafka_mock_topic_delete(_mock, topic));
            return;
        }

        using var admin = Admin();
        await admin.DeleteTopicsAsync([topic]);
        await Wait.Until(() => admin.GetMetadata(Wait.Deadline).Topics.All(found => found.Topic != topic));
    }

    public void SetDown(int broker = AllBrokers)
    {
        // The mock closes its port and binds it again, and aborts the process if a copy of the socket still listens.
        lock (ChildProcess.Starting)
            Check(rd_kafka_mock_broker_set_down(_mock, broker));
    }

    /// <summary>
    /// Sends the first broker's clients to a proxy, and limits their produce requests to the protocol versions whose length
    /// fields have a fixed size.
    /// </summary>
    public void Advertise(int proxyPort)
    {
        rd_kafka_mock_broker_set_host_port(_mock, 1, "127.0.0.1", proxyPort);
        Check(rd_kafka_mock_set_apiversion(_mock, (short)KafkaRequest.Produce, 0, 7));
        BootstrapServers = $"127.0.0.1:{proxyPort}";
    }

    public void SetUp(int broker = AllBrokers) => Check(rd_kafka_mock_broker_set_up(_mock, broker));

    public void Dispose()
    {
        if (!IsStandIn)
            return;
        rd_kafka_mock_cluster_destroy(_mock);
        rd_kafka_destroy(_owner);
    }

    private static void Check(int error)
    {
        if (error != 0)
            throw new KafkaException((ErrorCode)error);
    }

    [LibraryImport("librdkafka")]
    private static partial nint rd_kafka_conf_new();

    [LibraryImport("librdkafka", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int rd_kafka_conf_set(nint settings, string name, string value, nint error, nint errorSize);

    [LibraryImport("librdkafka")]
    private static partial nint rd_kafka_new(int type, nint settings, nint error, nint errorSize);

    [LibraryImport("librdkafka")]
    private static partial void rd_kafka_destroy(nint client);

    [LibraryImport("librdkafka")]
    private static partial nint rd_kafka_mock_cluster_new(nint client, int brokers);

    [LibraryImport("librdkafka")]
    private static partial void rd_kafka_mock_cluster_destroy(nint cluster);

    [LibraryImport("librdkafka")]
    private static partial nint rd_kafka_mock_cluster_bootstraps(nint cluster);

    [LibraryImport("librdkafka", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int rd_kafka_mock_topic_create(nint cluster, string topic, int partitions, int replicas);

    [LibraryImport("librdkafka")]
    private static partial void rd_kafka_mock_push_request_errors_array(nint cluster, short apiKey, nint count, int[] errors);

    [LibraryImport("librdkafka")]
    private static partial void rd_kafka_mock_clear_request_errors(nint cluster, short apiKey);

    [LibraryImport("librdkafka", StringMarshalling = StringMarshalling.Utf8)]
    private static partial int rd_kafka_mock_topic_delete(nint cluster, string topic);

    [LibraryImport("librdkafka")]
    private static partial int rd_kafka_mock_broker_set_rtt(nint cluster, int broker, int milliseconds);

    [LibraryImport("librdkafka")]
    private static partial int rd_kafka_mock_broker_set_down(nint cluster, int broker);

    [LibraryImport("librdkafka")]
    private static partial int rd_kafka_mock_broker_set_up(nint cluster, int broker);

    [LibraryImport("librdkafka", StringMarshalling = StringMarshalling.Utf8)]
    private static partial void rd_kafka_mock_broker_set_host_port(nint cluster, int broker, string host, int port);

    [LibraryImport("librdkafka")]
    private static partial int rd_kafka_mock_set_apiversion(nint cluster, short apiKey, short least, short most);
}
