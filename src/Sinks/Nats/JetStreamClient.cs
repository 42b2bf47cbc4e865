using System.Net.Sockets;
using System.Security.Authentication;
using CdcService.Replication;
using NATS.Client.Core;
using NATS.Client.JetStream;

namespace CdcService.Sinks.Nats;

/// <summary>
/// One connection. Once it is lost, every request fails, so that the pipeline opens a new sink. Failures are put into words, and all are
/// retried, since each can be mended on the server while cdc runs.
/// </summary>
internal sealed class JetStreamClient : IAsyncDisposable
{
    private readonly NatsUrls _servers;
    private readonly TaskCompletionSource<string> _broken = new(TaskCreationOptions.RunContinuationsAsynchronously);

    private JetStreamClient(NatsSinkOptions options)
    {
        _servers = NatsUrls.Parse(options.Url) ?? throw new CdcException(CdcErrorKind.Configuration, "A NATS sink's url is wrong.");
        Connection = new NatsConnection(ClientOptions.Of(options, _servers));
        JetStream = new NatsJSContext(Connection, new NatsJSOpts(Connection.Opts, domain: options.Domain));
    }

    public NatsConnection Connection { get; }

    public NatsJSContext JetStream { get; }

    /// <summary>The subject of a sentence about the server.</summary>
    public string Name => $"NATS at {_servers}";

    public static async Task<JetStreamClient> ConnectAsync(NatsSinkOptions options, CancellationToken cancellationToken)
    {
        var client = new JetStreamClient(options);
        try
        {
            await client.OpenAsync(cancellationToken);
            return client;
        }
        catch
        {
            await client.DisposeAsync();
            throw;
        }
    }

    /// <summary>Waits for a request, or until the connection is of no more use.</summary>
    public async Task<T> AnswerAsync<T>(Task<T> request, CancellationToken cancellationToken)
    {
        await Task.WhenAny(request, _broken.Task).WaitAsync(cancellationToken);
        if (!request.IsCompleted)
            throw new IOException($"{Name} {await _broken.Task}");
        try
        {
            return await request;
        }
        catch (Exception e) when (e is NatsException || (e is OperationCanceledException && !cancellationToken.IsCancellationRequested))
        {
            throw new IOException($"{Name} {Describe(e)}", e);
        }
    }

    /// <summary>Like <see cref="AnswerAsync"/>, but it returns null if what is asked for does not exist.</summary>
    public async Task<T?> FindAsync<T>(Task<T> request, CancellationToken cancellationToken)
        where T : class
    {
        try
        {
            return await AnswerAsync(request, cancellationToken);
        }
        catch (IOException e) when (e.InnerException is NatsJSApiException { Error.Code: 404 })
        {
            return null;
        }
    }

    /// <summary>Throws when the connection is lost.</summary>
    public async Task WatchAsync(CancellationToken cancellationToken) =>
        throw new IOException($"{Name} {await _broken.Task.WaitAsync(cancellationToken)}");

    public ValueTask DisposeAsync() => Connection.DisposeAsync();

    private static string Describe(Exception error)
    {
        var cause = error.GetBaseException();
        var message = cause.Message.TrimEnd('.');
        return cause switch
        {
            NatsJSApiException { Error.ErrCode: 10070 or 10071 } =>
                $"refuses an event because the one before it is not the stream's last ({message}). Nothing else may publish to the stream",
            NatsJSApiException => $"answers: {message}",
            NatsNoRespondersException or NatsJSPublishNoResponseException =>
                "has no JetStream that answers. Check that it is enabled for the account, and that the stream exists and has a leader",
            NatsJSApiNoResponseException or NatsNoReplyException or NatsTimeoutException => "did not answer in time",
            TimeoutException or OperationCanceledException => "did not answer in time",
            NatsServerException { IsAuthError: true } => $"refuses the login: {message}. Check the sink's credentials",
            AuthenticationException => $"cannot be reached with TLS: {message}. Check the sink's url and certificates",
            SocketException => $"cannot be reached: {message}",
            _ => $"cannot be used: {message}",
        };
    }

    private async Task OpenAsync(CancellationToken cancellationToken)
    {
        await AnswerAsync(ConnectAsync(), cancellationToken);
        Connection.ConnectionDisconnected += (_, _) => Break("has lost its connection");

        // A missing right is reported only in this way. The request itself gets no answer.
        Connection.ServerError += (_, error) => Break($"answers: {error.Error}. If it is of permissions, give the user that right");

        async Task<bool> ConnectAsync()
        {
            await Connection.ConnectAsync();
            return true;
        }
    }

    private ValueTask Break(string cause)
    {
        _broken.TrySetResult(cause);
        return default;
    }
}
