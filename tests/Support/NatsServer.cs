using System.Text;
using NATS.Client.Core;
using NATS.Client.JetStream;
using NATS.Client.JetStream.Models;

namespace CdcService.Support;

/// <summary>A stored message.</summary>
public sealed record NatsEvent(string Subject, string Id, string Body);

/// <summary>A private, real NATS server with JetStream on loopback.</summary>
public sealed class NatsServer : IAsyncDisposable
{
    // Debian installs it in a directory that is not on an ordinary user's PATH.
    private static readonly string Program = File.Exists("/usr/sbin/nats-server") ? "/usr/sbin/nats-server" : "nats-server";

    private readonly TempDirectory _directory = new();
    private ChildProcess? _process;
    private NatsConnection? _connection;

    public int Port { get; } = PostgresServer.FreePort();

    public string Url => $"nats://127.0.0.1:{Port}";

    public string DataDirectory => _directory["data"];

    public ChildProcess Process => _process!;

    /// <summary>A connection without a login, which cdc has no part in.</summary>
    public NatsJSContext JetStream => new(_connection ??= new(new NatsOpts { Url = Url, RequestTimeout = Wait.Deadline }));

    /// <param name="settings">Lines of its configuration file.</param>
    public static async Task<NatsServer> StartAsync(params string[] settings)
    {
        var server = new NatsServer();
        try
        {
            string[] basics = [$"listen: 127.0.0.1:{server.Port}", $"jetstream {{ store_dir: \"{server.DataDirectory}\" }}"];
            await File.WriteAllLinesAsync(server._directory["nats.conf"], [.. basics, .. settings]);
            await server.StartAgainAsync();
            return server;
        }
        catch
        {
            await server.DisposeAsync();
            throw;
        }
    }

    public Task StartAgainAsync()
    {
        _process = new ChildProcess(Program, ["-c", _directory["nats.conf"]]);
        return _process.LoggedAsync("Server is ready");
    }

    /// <summary>A server that is killed may lose messages that it has acknowledged. One that is interrupted stores them first.</summary>
    public async Task StopAsync(PosixSignalNumber signal = PosixSignalNumber.Interrupt)
    {
        if (_connection is not null)
            await _connection.DisposeAsync();
        _connection = null;
        if (_process is null)
            return;
        _process.Send(signal);
        await _process.ExitAsync();
        _process.Dispose();
        _process = null;
    }

    public async Task<StreamInfo> InfoAsync(string stream = "CDC") => (await JetStream.GetStreamAsync(stream)).Info;

    /// <summary>Reads a whole stream, as a consumer does.</summary>
    public async Task<List<NatsEvent>> ReadAsync(string stream = "CDC")
    {
        var count = (await InfoAsync(stream)).State.Messages;
        var events = new List<NatsEvent>();
        if (count == 0)
            return events;
        using var deadline = new CancellationTokenSource(Wait.Deadline);
        var consumer = await JetStream.CreateOrderedConsumerAsync(stream, cancellationToken: deadline.Token);
        await foreach (var message in consumer.ConsumeAsync<string>(cancellationToken: deadline.Token))
        {
            events.Add(new NatsEvent(message.Subject, $"{message.Headers?["Nats-Msg-Id"]}", message.Data!));
            if (events.Count == count)
                break;
        }

        return events;
    }

    /// <summary>Asks for each message by its number. That is slow, but needs no consumer, which could be on a dead server.</summary>
    public async Task<List<string>> GetAllAsync()
    {
        var stream = await JetStream.GetStreamAsync("CDC");
        var bodies = new List<string>();
        for (var sequence = 1UL; sequence <= stream.Info.State.LastSeq; sequence++)
            bodies.Add(Encoding.UTF8.GetString((await stream.GetAsync(new() { Seq = sequence })).Message.Data.Span));
        return bodies;
    }

    public async ValueTask DisposeAsync()
    {
        await StopAsync(PosixSignalNumber.Kill);
        _directory.Dispose();
    }
}
