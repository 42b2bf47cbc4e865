using System.Net;
using System.Net.Sockets;

namespace CdcService.Benchmarks;

/// <summary>A loopback TCP proxy. The caller gives a function for each direction, and each runs on a thread of its own.</summary>
internal sealed class Relay : IDisposable
{
    private readonly TcpListener _listener = new(IPAddress.Loopback, 0);

    public Relay(int targetPort, Action<Socket, Socket> toServer, Action<Socket, Socket> toClient)
    {
        _listener.Start();
        _ = AcceptAsync();

        async Task AcceptAsync()
        {
            while (true)
                _ = LinkAsync(await _listener.AcceptSocketAsync());
        }

        async Task LinkAsync(Socket client)
        {
            using var server = new Socket(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp) { NoDelay = true };
            using (client)
            {
                client.NoDelay = true;
                server.Connect(IPAddress.Loopback, targetPort);
                await Task.WhenAny(OnThread(() => toServer(client, server)), OnThread(() => toClient(server, client)));
            }
        }
    }

    public int Port => ((IPEndPoint)_listener.LocalEndpoint).Port;

    public static Task OnThread(Action work) => Task.Factory.StartNew(work, TaskCreationOptions.LongRunning);

    public void Dispose() => _listener.Dispose();
}
