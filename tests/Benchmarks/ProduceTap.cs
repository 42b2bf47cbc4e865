using System.Buffers.Binary;
using System.Net.Sockets;
using System.Text;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>Stands in front of the Kafka stand-in's one broker, and notes when each record of a topic has been passed to it.</summary>
internal sealed class ProduceTap : IDisposable
{
    private const int RecordCountInBatch = 57;

    private readonly List<DateTime>[] _arrivals = [.. Enumerable.Range(0, Output.Partitions).Select(_ => new List<DateTime>())];
    private readonly byte[] _topic;
    private readonly Relay _relay;

    public ProduceTap(KafkaCluster kafka, string topic)
    {
        _topic = Encoding.UTF8.GetBytes(topic);
        var brokerPort = int.Parse(kafka.BootstrapServers.Split(':')[1]);
        _relay = new Relay(brokerPort, PassRequests, (from, to) => new NetworkStream(from).CopyTo(new NetworkStream(to)));
        kafka.Advertise(_relay.Port);
    }

    public int Count
    {
        get
        {
            lock (_arrivals)
                return _arrivals.Sum(partition => partition.Count);
        }
    }

    public DateTime ArrivalOf(int partition, long offset)
    {
        lock (_arrivals)
            return _arrivals[partition][(int)offset];
    }

    public void Dispose() => _relay.Dispose();

    private static int Int32At(ReadOnlySpan<byte> bytes, int offset) => BinaryPrimitives.ReadInt32BigEndian(bytes[offset..]);

    private void PassRequests(Socket from, Socket to)
    {
        using var requests = new BufferedStream(new NetworkStream(from));
        var request = new byte[2 << 20];
        while (true)
        {
            requests.ReadExactly(request, 0, 4);
            var length = Int32At(request, 0);
            requests.ReadExactly(request, 4, length);
            to.Send(request.AsSpan(0, 4 + length));

            // The two bytes after the length are the API key, which is zero for Produce.
            if (request is [_, _, _, _, 0, 0, ..])
            {
                var afterTopic = request.AsSpan().IndexOf(_topic) + _topic.Length;
                Note(request.AsSpan(afterTopic));
            }
        }
    }

    /// <summary>
    /// In a Produce request, the topic's name is followed by a count of partitions, each with its number, a length, and a batch.
    /// </summary>
    private void Note(ReadOnlySpan<byte> partitions)
    {
        lock (_arrivals)
        {
            var at = 4;
            for (var left = Int32At(partitions, 0); left > 0; left--)
            {
                var partition = Int32At(partitions, at);
                var batchLength = Int32At(partitions, at + 4);
                var records = Int32At(partitions, at + 8 + RecordCountInBatch);
                _arrivals[partition].AddRange(Enumerable.Repeat(DateTime.UtcNow, records));
                at += 8 + batchLength;
            }
        }
    }
}
