using System.Globalization;
using System.Net.Http.Headers;
using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Webhook;

/// <summary>Makes a webhook's requests: address, headers and credentials.</summary>
internal sealed class WebhookRequests
{
    private readonly WebhookSinkOptions _options;
    private readonly ChangeTemplate[] _templates;
    private readonly AuthenticationHeaderValue? _authorization;
    private readonly byte[]? _signingKey;

    public WebhookRequests(WebhookSinkOptions options)
    {
        // A placeholder is not legal in a host, so no row can choose where a request goes.
        if (!Uri.TryCreate(options.Url, UriKind.Absolute, out var url) || url.Scheme is not ("http" or "https") || url.UserInfo.Length > 0)
            throw Invalid("url must be an http or https URL, with no user in it and placeholders only after the host.");
        object?[] credentials = [options.BearerToken, options.Username, options.OAuth];
        if (credentials.Count(given => given is not null) > 1)
            throw Invalid("bearerToken, username and oauth1 each set the Authorization header. Keep one.");
        using var probe = new HttpRequestMessage();
        var hasValidNames = options.Headers.Keys.All(name => probe.Headers.TryAddWithoutValidation(name, ""));
        var values = options.Headers.Values.Append(options.BearerToken ?? "");
        if (!hasValidNames || !values.All(value => value.All(IsPlain)))
            throw Invalid("headers must be request headers, and they and bearerToken must be printable ASCII.");

        _options = options;
        Server = url;
        _templates =
        [
            new(options.Url, EscapeForUrl),
            .. options.Headers.Values.Select(header => new ChangeTemplate(header, EscapeForHeader)),
        ];
        if (options.BearerToken is { } token)
            _authorization = new("Bearer", token);
        else if (options.Username is { } user)
            _authorization = HttpClients.Basic($"{user}:{options.Password}");
        _signingKey = options.SigningSecret is { } secret ? KeyOf(secret) : null;
    }

    public Uri Server { get; }

    public static byte[] KeyOf(string secret)
    {
        var text = secret.StartsWith("whsec_", StringComparison.Ordinal) ? secret[6..] : secret;
        if (text.Length == 0 || !System.Buffers.Text.Base64.IsValid(text))
            throw Invalid("signingSecret must be base64, with or without whsec_ ahead of it. To make one: openssl rand -base64 32");
        return Convert.FromBase64String(text);
    }

    /// <summary>The Standard Webhooks signature.</summary>
    public static string Sign(byte[] key, string id, long timestamp, ReadOnlySpan<byte> body)
    {
        using var hash = IncrementalHash.CreateHMAC(HashAlgorithmName.SHA256, key);
        hash.AppendData(Encoding.UTF8.GetBytes(string.Create(CultureInfo.InvariantCulture, $"{id}.{timestamp}.")));
        hash.AppendData(body);
        return "v1," + Convert.ToBase64String(hash.GetHashAndReset());
    }

    /// <summary>The URL and the headers' values. Changes that have the same ones can share a request.</summary>
    public string[] TargetOf(Change change) => Array.ConvertAll(_templates, template => template.Expand(change));

    /// <param name="target">The result of <see cref="TargetOf"/>.</param>
    /// <param name="id">The request's id, which is the same when the same events are sent again.</param>
    /// <param name="body">A JSON array.</param>
    public HttpRequestMessage Create(string[] target, string id, ReadOnlyMemory<byte> body)
    {
        var type = _options.Format is CloudEventsFormat ? "application/cloudevents-batch+json" : "application/json";
        var content = new ReadOnlyMemoryContent(body) { Headers = { ContentType = new(type) } };
        var request = new HttpRequestMessage(HttpMethod.Post, target[0]) { Content = content };
        var now = DateTimeOffset.UtcNow.ToUnixTimeSeconds();
        request.Headers.Authorization = _options.OAuth is { } oauth
            ? new("OAuth", oauth.Sign(request.Method, request.RequestUri!, now, nonce: RandomNumberGenerator.GetHexString(32)))
            : _authorization;
        request.Headers.Add("webhook-id", id);
        request.Headers.Add("webhook-timestamp", now.ToString(CultureInfo.InvariantCulture));
        if (_signingKey is not null)
            request.Headers.Add("webhook-signature", Sign(_signingKey, id, now, body.Span));
        foreach (var (name, value) in _options.Headers.Keys.Zip(target[1..]))
            request.Headers.TryAddWithoutValidation(name, value);
        return request;
    }

    // Servers resolve dot segments even when they are escaped, so such a value is refused.
    private static string? EscapeForUrl(string value) => value is "." or ".." ? null : Uri.EscapeDataString(value);

    private static string EscapeForHeader(string value) => string.Concat(value.EnumerateRunes().Select(EscapeRune));

    private static string EscapeRune(Rune rune)
    {
        var isSafe = rune.IsAscii && IsPlain((char)rune.Value) && rune.Value != '%';
        return isSafe ? rune.ToString() : Uri.EscapeDataString(rune.ToString());
    }

    private static bool IsPlain(char c) => c is >= ' ' and <= '~';

    private static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"A webhook's {problem}");
}
