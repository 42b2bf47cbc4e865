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
        _relay = new Relay(int.Parse(kafka.BootstrapServers.Split(':')[1]), PassRequests, (from, to) => new NetworkStream(from).CopyTo(new NetworkStream(to)));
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
        for (var request = new byte[2 << 20]; ;)
        {
            requests.ReadExactly(request, 0, 4);
            requests.ReadExactly(request, 4, Int32At(request, 0));
            to.Send(request.AsSpan(0, 4 + Int32At(request, 0)));
            if (request is [_, _, _, _, 0, 0, ..])
                Note(request.AsSpan(request.AsSpan().IndexOf(_topic) + _topic.Length));
        }
    }

    /// <summary>In a Produce request, the topic's name is followed by a count of partitions, each with its number, a length, and a batch.</summary>
    private void Note(ReadOnlySpan<byte> partitions)
    {
        lock (_arrivals)
        {
            for (int left = Int32At(partitions, 0), at = 4; left > 0; left--, at += 8 + Int32At(partitions, at + 4))
                _arrivals[Int32At(partitions, at)].AddRange(Enumerable.Repeat(DateTime.UtcNow, Int32At(partitions, at + 8 + RecordCountInBatch)));
        }
    }
}
