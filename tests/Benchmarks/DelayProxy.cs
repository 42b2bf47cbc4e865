using System.Collections.Concurrent;
using System.Diagnostics;
using System.Net.Sockets;
using CdcService.Support;

namespace CdcService.Benchmarks;

/// <summary>
/// A loopback TCP proxy that holds bytes back, for a round trip of about 5 ms. Each side has its own TCP connection to
/// the proxy, so it shows what waiting for answers costs, and how fast a reader is when the server no longer sees its
/// TCP window.
/// </summary>
internal sealed class DelayProxy(int targetPort) : IDisposable
{
    private static readonly TimeSpan OneWay = TimeSpan.FromMilliseconds(2);
    private readonly Relay _relay = new(targetPort, Pump, Pump);

    public int Port => _relay.Port;

    public async Task<double> RoundTripAsync(TestDatabase database)
    {
        await using var connection = await database.OpenAsync(Port);
        var times = new List<double>();
        while (times.Count < 21)
        {
            var start = Stopwatch.GetTimestamp();
            await connection.RunAsync("select");
            times.Add(Stopwatch.GetElapsedTime(start).TotalMilliseconds);
        }

        return Comparison.Median(times);
    }

    public void Dispose() => _relay.Dispose();

    private static void Pump(Socket from, Socket to)
    {
        var line = new BlockingCollection<(long ReadAt, byte[] Bytes)>(boundedCapacity: 16);
        _ = Relay.OnThread(() =>
        {
            try
            {
                var buffer = new byte[1 << 20];
                while (from.Receive(buffer) is > 0 and var count)
                {
                    if (!line.TryAdd((Stopwatch.GetTimestamp(), buffer[..count]), Wait.Deadline))
                        break;

                    // The pause lets many packets gather for one read, as a network card does.
                    Thread.Sleep(1);
                }
            }
            finally
            {
                line.CompleteAdding();
            }
        });
        foreach (var (readAt, bytes) in line.GetConsumingEnumerable())
        {
            while (Stopwatch.GetElapsedTime(readAt) < OneWay)
                Thread.Sleep(1);
            to.Send(bytes);
        }
    }
}
