using System.Net;
using System.Net.Sockets;

namespace CdcService.Support;

/// <summary>A loopback TCP proxy that can cut its connections, or make them go silent as a dead network does.</summary>
public sealed class FaultProxy : IDisposable
{
    private readonly TcpListener _listener = new(IPAddress.Loopback, 0);
    private readonly List<Link> _links = [];
    private (TaskCompletionSource Begun, TaskCompletionSource Ended)? _hold;

    public FaultProxy(int targetPort)
    {
        _listener.Start();
        _ = AcceptAsync(targetPort);
    }

    public int Port => ((IPEndPoint)_listener.LocalEndpoint).Port;

    public bool HasFrozen
    {
        get
        {
            lock (_links)
                return _links.Exists(link => link.IsFrozen);
        }
    }

    public void Cut()
    {
        lock (_links)
        {
            _links.ForEach(link => link.Dispose());
            _links.Clear();
        }
    }

    /// <summary>
    /// Freezes each open connection once this many more bytes have gone to its client. It then passes nothing in either
    /// direction, not even a close. New connections still work.
    /// </summary>
    public void FreezeAfter(long bytes)
    {
        lock (_links)
            _links.ForEach(link => link.Allowance = bytes);
    }

    /// <summary>
    /// Holds back what clients send to the server until <see cref="ReleaseRequests"/> is called. The task completes when
    /// the first request is held.
    /// </summary>
    public Task HoldRequests()
    {
        _hold = (new(TaskCreationOptions.RunContinuationsAsynchronously), new(TaskCreationOptions.RunContinuationsAsynchronously));
        return _hold.Value.Begun.Task;
    }

    public void ReleaseRequests() => _hold?.Ended.TrySetResult();

    public void Dispose()
    {
        _listener.Dispose();
        Cut();
    }

    private async Task AcceptAsync(int targetPort)
    {
        while (true)
        {
            var link = new Link(await _listener.AcceptSocketAsync(), this);
            lock (_links)
                _links.Add(link);
            _ = link.RunAsync(targetPort);
        }
    }

    private sealed class Link(Socket client, FaultProxy proxy) : IDisposable
    {
        private readonly Socket _server = new(AddressFamily.InterNetwork, SocketType.Stream, ProtocolType.Tcp) { NoDelay = true };

        public bool IsFrozen { get; set; }

        public long Allowance { get; set; } = long.MaxValue;

        public async Task RunAsync(int port)
        {
            try
            {
                client.NoDelay = true;
                await _server.ConnectAsync(IPAddress.Loopback, port);
                await Task.WhenAny(PumpAsync(client, _server), PumpAsync(_server, client));
            }
            finally
            {
                if (!IsFrozen)
                    Dispose();
            }
        }

        public void Dispose()
        {
            client.Dispose();
            _server.Dispose();
        }

        private async Task PumpAsync(Socket from, Socket to)
        {
            var buffer = new byte[65536];
            while (await from.ReceiveAsync(buffer) is > 0 and var count && !IsFrozen)
            {
                if (to == client)
                {
                    count = (int)Math.Min(count, Allowance);
                    Allowance -= count;
                    IsFrozen |= Allowance == 0;
                }

                if (from == client && proxy._hold is var (begun, ended))
                {
                    begun.TrySetResult();
                    await ended.Task;
                }

                await to.SendAsync(buffer.AsMemory(0, count));
            }
        }
    }
}
