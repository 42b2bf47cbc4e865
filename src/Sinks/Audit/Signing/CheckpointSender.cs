using System.Net.Http.Headers;
using System.Threading.Channels;
using CdcService.Shared;
using Microsoft.Extensions.Logging;

namespace CdcService.Sinks.Audit.Signing;

/// <summary>
/// Sends signed records to one place outside the log, in the background. A failure never holds the log up, and loses no proof for
/// long: each signature covers all records before it.
/// </summary>
internal sealed partial class CheckpointSender : IAsyncDisposable
{
    private static readonly TimeSpan RequestTimeout = TimeSpan.FromSeconds(30), LongestPause = TimeSpan.FromMinutes(1);
    private static readonly TimeSpan LastChance = TimeSpan.FromSeconds(5);

    private readonly Channel<(byte[] Line, Task Durable)> _waiting =
        Channel.CreateBounded<(byte[], Task)>(new BoundedChannelOptions(100) { FullMode = BoundedChannelFullMode.DropOldest });

    private readonly CancellationTokenSource _stop = new();
    private readonly Func<byte[], CancellationToken, Task> _send;
    private readonly HttpClient? _http;
    private readonly ILogger _logger;
    private readonly Task _sending;

    private CheckpointSender(Func<byte[], CancellationToken, Task> send, HttpClient? http, ILogger logger)
    {
        _send = send;
        _http = http;
        _logger = logger;
        _sending = Task.Run(SendAllAsync);
    }

    public static List<CheckpointSender> For(AuditCheckpointOptions? options, ILogger logger)
    {
        var senders = new List<CheckpointSender>();
        if (options?.Url is not null)
        {
            var http = HttpClients.Create(RequestTimeout, options.CaCertificate);
            senders.Add(new CheckpointSender((line, token) => PostAsync(http, options, line, token), http, logger));
        }

        if (options?.File is { } path)
            senders.Add(new CheckpointSender((line, token) => Task.Run(() => Append(path, line), token), null, logger));
        return senders;
    }

    /// <summary>Sends a record once it is durable. A copy of one that the log then lost would look like tampering.</summary>
    public void Send(byte[] line, Task durable) => _waiting.Writer.TryWrite((line, durable));

    public async ValueTask DisposeAsync()
    {
        _waiting.Writer.TryComplete();
        _stop.CancelAfter(LastChance);
        await _sending.WaitAsync(_stop.Token).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (!_sending.IsCompletedSuccessfully)
            NotSent(_logger);
        _http?.Dispose();
        _stop.Dispose();
    }

    private static void Append(string path, byte[] line)
    {
        var directory = Path.GetDirectoryName(Path.GetFullPath(path))!;
        Disk.CreateDirectory(directory);
        using var file = new FileStream(path, FileMode.OpenOrCreate, FileAccess.ReadWrite, FileShare.None, bufferSize: 0);

        // A line that a crash tore must not swallow this one.
        file.Position = Math.Max(0, file.Length - 1);
        if (file.ReadByte() is not (-1 or '\n'))
            file.WriteByte((byte)'\n');
        file.Write([.. line, (byte)'\n']);
        Disk.Sync(file.SafeFileHandle);
        Disk.SyncDirectory(directory);
    }

    private static async Task PostAsync(HttpClient http, AuditCheckpointOptions options, byte[] line, CancellationToken cancellationToken)
    {
        using var request = new HttpRequestMessage(HttpMethod.Post, options.Url) { Content = new ByteArrayContent([.. line, (byte)'\n']) };
        request.Content.Headers.ContentType = new MediaTypeHeaderValue("application/json");
        if (options.BearerToken is { } token)
            request.Headers.Authorization = new AuthenticationHeaderValue("Bearer", token);
        using var answer = await http.ExchangeAsync(request, HttpCompletionOption.ResponseHeadersRead, cancellationToken);
        if (!answer.IsSuccessStatusCode)
            throw new HttpRequestException($"{request.RequestUri!.Authority} answered {(int)answer.StatusCode}");
    }

    [LoggerMessage(LogLevel.Warning, "A checkpoint of the audit log was not sent: {Cause}. It is tried again in {Seconds} s.")]
    private static partial void Failed(ILogger logger, string cause, double seconds);

    [LoggerMessage(LogLevel.Warning, "The latest checkpoint of the audit log was not sent. The next run of cdc sends it.")]
    private static partial void NotSent(ILogger logger);

    private async Task SendAllAsync()
    {
        var stop = _stop.Token;
        await foreach (var (line, durable) in _waiting.Reader.ReadAllAsync(stop))
        {
            await durable.ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
            if (durable.IsCompletedSuccessfully)
                await SendOneAsync(line, stop);
        }
    }

    private async Task SendOneAsync(byte[] line, CancellationToken stop)
    {
        for (var pause = TimeSpan.FromMilliseconds(250); ; pause = pause * 2 < LongestPause ? pause * 2 : LongestPause)
        {
            try
            {
                await _send(line, stop);
                return;
            }
            catch (Exception e) when (e is IOException or UnauthorizedAccessException or HttpRequestException)
            {
                Failed(_logger, e.Message.TrimEnd('.'), pause.TotalSeconds);
            }

            await Task.Delay(pause, stop);

            // A newer checkpoint proves all that this one does.
            if (_waiting.Reader.Count > 0)
                return;
        }
    }
}
