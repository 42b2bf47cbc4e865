using System.Buffers.Binary;
using System.Collections.Concurrent;
using System.Net;
using System.Net.Security;
using System.Net.Sockets;
using System.Security.Authentication;
using System.Security.Cryptography.X509Certificates;
using System.Text;

namespace CdcService.Tests;

/// <summary>Speaks Kafka's protocol as far as the login, which it refuses. The stand-in has neither SASL nor TLS.</summary>
internal sealed class RefusingBroker : IDisposable
{
    private const byte SaslHandshake = 17, ApiVersions = 18, SaslAuthenticate = 36, SaslAuthenticationFailed = 58;

    private readonly TcpListener _listener = new(IPAddress.Loopback, 0);
    private readonly X509Certificate2? _certificate;

    public RefusingBroker(X509Certificate2? certificate = null)
    {
        _certificate = certificate;
        _listener.Start();
        _ = AcceptAsync();
    }

    public string Address => $"127.0.0.1:{((IPEndPoint)_listener.LocalEndpoint).Port}";

    /// <summary>What clients have sent to log in.</summary>
    public ConcurrentQueue<string> Logins { get; } = new();

    public void Dispose() => _listener.Dispose();

    private static byte[] Text(string text) => [0, (byte)text.Length, .. Encoding.ASCII.GetBytes(text)];

    private static byte[] AnswerTo(byte kind) => kind switch
    {
        // Version 3: no error, two kinds of request with their lowest and highest versions, and no throttling.
        ApiVersions => [0, 0, 3, 0, SaslHandshake, 0, 0, 0, 1, 0, 0, SaslAuthenticate, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0],
        SaslHandshake => [0, 0, 0, 0, 0, 2, .. Text("PLAIN"), .. Text("OAUTHBEARER")],
        _ => [0, SaslAuthenticationFailed, .. Text("Authentication failed: Invalid username or password"), 0, 0, 0, 0],
    };

    private async Task AcceptAsync()
    {
        while (true)
            _ = ServeAsync(await _listener.AcceptTcpClientAsync());
    }

    private async Task ServeAsync(TcpClient client)
    {
        using var _ = client;
        Stream stream = client.GetStream();
        try
        {
            if (_certificate is not null)
            {
                stream = new SslStream(stream);
                await ((SslStream)stream).AuthenticateAsServerAsync(_certificate);
            }

            while (true)
                await AnswerAsync(stream);
        }
        catch (Exception e) when (e is IOException or AuthenticationException)
        {
            await stream.DisposeAsync();
        }
    }

    private async Task AnswerAsync(Stream stream)
    {
        var size = new byte[4];
        await stream.ReadExactlyAsync(size);
        var request = new byte[BinaryPrimitives.ReadInt32BigEndian(size)];
        await stream.ReadExactlyAsync(request);
        if (request[1] == SaslAuthenticate)
            Logins.Enqueue(Encoding.Latin1.GetString(request));

        byte[] answer = [.. request[4..8], .. AnswerTo(request[1])];
        BinaryPrimitives.WriteInt32BigEndian(size, answer.Length);
        await stream.WriteAsync((byte[])[.. size, .. answer]);
    }
}
