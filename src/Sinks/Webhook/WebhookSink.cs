using System.Buffers;
using System.Net;
using System.Net.Sockets;
using System.Runtime.CompilerServices;
using CdcService.Replication;

namespace CdcService.Sinks.Webhook;

/// <summary>
/// POSTs events as JSON arrays, one request at a time. Any 2xx answer acknowledges them. No error repeats the URL's path, which
/// may be a secret.
/// </summary>
/// <param name="options">The settings.</param>
/// <param name="accepted">
/// The last change that the receiver accepted from an unfinished batch. It outlives the sink, so that a retry goes on from there.
/// </param>
internal sealed class WebhookSink(WebhookSinkOptions options, StrongBox<Position?> accepted) : ISink
{
    private static readonly TimeSpan LongestPause = TimeSpan.FromHours(1);

    private readonly WebhookRequests _requests = new(options);
    private readonly HttpClient _http = HttpClients.Create(options.Timeout, options.CaCertificate);

    /// <exception cref="CdcException">The options are wrong.</exception>
    public static void Validate(WebhookSinkOptions options)
    {
        _ = new WebhookRequests(options);
        if (options.MaxEvents < 1 || options.Timeout <= TimeSpan.Zero)
            throw new CdcException(CdcErrorKind.Configuration, "A webhook's most events and its timeout must be above zero.");
    }

    /// <summary>The options are asked for each time that the sink is opened, since their secrets may change.</summary>
    public static SinkRegistration Register(string name, Func<WebhookSinkOptions> options)
    {
        var accepted = new StrongBox<Position?>();
        return new SinkRegistration(name, _ => new(new WebhookSink(options(), accepted)))
        {
            Format = options().Format,

            // The check only connects, since any request might have an effect.
            Check = async token =>
            {
                var server = new WebhookRequests(options()).Server;
                using var client = new TcpClient();
                await client.ConnectAsync(server.IdnHost, server.Port, token);
            },
        };
    }

    public async ValueTask<Acknowledgement> WriteAsync(ChangeBatch batch, CancellationToken cancellationToken)
    {
        var changes = batch.Where(change => !change.Encode(options.Format).IsEmpty).ToArray();

        // A retry skips what the receiver has accepted already.
        var lastAccepted = Array.FindIndex(changes, change => change.Position == accepted.Value);
        changes = changes[(lastAccepted + 1)..];

        // Neighbouring changes with the same URL and headers share a request.
        var targets = Array.ConvertAll(changes, _requests.TargetOf);
        for (int start = 0, end = 1; start < changes.Length; end++)
        {
            if (end < changes.Length && end - start < options.MaxEvents && targets[end].SequenceEqual(targets[start]))
                continue;
            await SendAsync(batch, targets[start], changes[start..end], cancellationToken);
            start = end;
        }

        accepted.Value = null;
        return Acknowledgement.Now;
    }

    public ValueTask DisposeAsync()
    {
        _http.Dispose();
        return default;
    }

    private async Task SendAsync(ChangeBatch batch, string[] target, Change[] changes, CancellationToken cancellationToken)
    {
        batch.ThrowIfDeposed();
        var (status, retryAfter) = await PostAsync(target, changes, cancellationToken);
        if ((int)status is >= 200 and < 300)
        {
            accepted.Value = changes[^1].Position;
            return;
        }

        if (status is HttpStatusCode.BadRequest or HttpStatusCode.RequestEntityTooLarge or HttpStatusCode.UnprocessableEntity)
        {
            // Halving the request finds a size that the receiver accepts, or the one event that it refuses.
            if (changes is [var only])
            {
                var message = $"{_requests.Server.Authority} answers {(int)status} to {only}. "
                    + "Correct the receiver.";
                throw new SinkException(message) { Position = only.Position };
            }

            await SendAsync(batch, target, changes[..(changes.Length / 2)], cancellationToken);
            await SendAsync(batch, target, changes[(changes.Length / 2)..], cancellationToken);
            return;
        }

        if (retryAfter > TimeSpan.Zero)
            await Task.Delay(retryAfter < LongestPause ? retryAfter.Value : LongestPause, cancellationToken);
        var advice = (int)status switch
        {
            < 400 => ", and redirects are not followed; set the url to the new place",
            401 or 403 => "; check the credentials",
            _ => "",
        };
        throw new HttpRequestException($"{_requests.Server.Authority} answers {(int)status}{advice}");
    }

    private async Task<(HttpStatusCode Status, TimeSpan? RetryAfter)> PostAsync(
        string[] target, Change[] changes, CancellationToken cancellationToken)
    {
        var body = new ArrayBufferWriter<byte>();
        foreach (var change in changes)
        {
            var events = change.Encode(options.Format).Span;
            body.Write(body.WrittenCount == 0 ? "["u8 : ","u8);
            var destination = body.GetSpan(events.Length)[..events.Length];
            events.Replace(destination, (byte)'\n', (byte)',');
            body.Advance(events.Length);
        }

        body.Write("]"u8);
        using var request = _requests.Create(target, $"{changes[0].Position}_{changes[^1].Position}", body.WrittenMemory);
        using var response = await _http.ExchangeAsync(request, HttpCompletionOption.ResponseHeadersRead, cancellationToken);
        return (response.StatusCode, RetryAfterOf(response));
    }

    private static TimeSpan? RetryAfterOf(HttpResponseMessage response)
    {
        if (response.Headers.RetryAfter is not { } after)
            return null;
        if (after.Delta is { } delta)
            return delta;
        var now = response.Headers.Date ?? DateTimeOffset.UtcNow;
        return after.Date - now;
    }
}
