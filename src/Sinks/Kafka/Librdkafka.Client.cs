using System.Runtime.InteropServices;
using Confluent.Kafka;

namespace CdcService.Sinks.Kafka;

// The calls about a client as a whole that Confluent.Kafka does not offer.
internal static unsafe partial class Librdkafka
{
    /// <summary>The broker that the last metadata named as the controller. It is -1 if there was none.</summary>
    public static int ControllerOf(Handle client) => rd_kafka_controllerid(HandleOf(client), timeoutMilliseconds: 0);

    public static void SetLogLevel(Handle client, SyslogLevel level) => rd_kafka_set_log_level(HandleOf(client), (int)level);

    /// <summary>
    /// Has librdkafka's own thread call the handler that refreshes a token. The client needs the property <c>enable_sasl_queue</c>.
    /// </summary>
    public static void RefreshTokensInBackground(Handle client)
    {
        // The call fails only for a client whose mechanism has no tokens.
        var failure = rd_kafka_sasl_background_callbacks_enable(HandleOf(client));
        if (failure != 0)
            rd_kafka_error_destroy(failure);
    }

    /// <summary>The partition that a partitioner gives a key. Null if it picks one at random.</summary>
    public static int? PartitionOf(string partitioner, byte[]? key, int partitions)
    {
        var size = key?.Length ?? 0;
        fixed (byte* bytes = &First(key))
        {
            return partitioner switch
            {
                "murmur2_random" or "fnv1a_random" when key is null => null,
                "consistent_random" when size == 0 => null,
                "murmur2" or "murmur2_random" => rd_kafka_msg_partitioner_murmur2(0, bytes, size, partitions, 0, 0),
                "fnv1a" or "fnv1a_random" => rd_kafka_msg_partitioner_fnv1a(0, bytes, size, partitions, 0, 0),
                "consistent" or "consistent_random" => rd_kafka_msg_partitioner_consistent(0, bytes, size, partitions, 0, 0),
                _ => null,
            };
        }
    }

    [LibraryImport(Name)]
    private static partial int rd_kafka_controllerid(nint client, int timeoutMilliseconds);

    [LibraryImport(Name)]
    private static partial void rd_kafka_set_log_level(nint client, int level);

    [LibraryImport(Name)]
    private static partial nint rd_kafka_sasl_background_callbacks_enable(nint client);

    [LibraryImport(Name)]
    private static partial int rd_kafka_msg_partitioner_murmur2(nint topic, byte* key, nint size, int partitions, nint ofTopic, nint tag);

    [LibraryImport(Name)]
    private static partial int rd_kafka_msg_partitioner_fnv1a(nint topic, byte* key, nint size, int partitions, nint ofTopic, nint tag);

    [LibraryImport(Name)]
    private static partial int rd_kafka_msg_partitioner_consistent(
        nint topic, byte* key, nint size, int partitions, nint ofTopic, nint tag);
}
