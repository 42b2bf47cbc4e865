using System.Net;
using System.Net.Http.Headers;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>An answer other than success. The status is the request's, not an item's.</summary>
internal sealed class SearchRequestException(HttpStatusCode status, string? type, string message)
    : HttpRequestException(message, null, status)
{
    public string? Type => type;
}

/// <summary>
/// Sends JSON over HTTP to Elasticsearch or OpenSearch. Each product's own client refuses the other's server, and the few
/// calls made here are the same on both.
/// </summary>
internal sealed class SearchClient : IDisposable
{
    private readonly HttpClient _http;
    private readonly Action<HttpRequestMessage, ReadOnlyMemory<byte>>? _sign;

    public SearchClient(ElasticsearchSinkOptions options)
    {
        if (!Uri.TryCreate(options.Url, UriKind.Absolute, out var url) || url.Scheme is not ("http" or "https"))
            throw Invalid("url is not an http or https URL. Write it as https://host:9200.");

        var credentials = Credentials(options, url);
        if (credentials is not null && options.SignRequest is not null)
            throw Invalid("requests are signed, so it can have no user or apiKey. Keep one.");

        _sign = options.SignRequest;
        _http = HttpClients.Create(options.Timeout, options.CaCertificate);
        _http.BaseAddress = new Uri($"{url.Scheme}://{url.Authority}{url.AbsolutePath.TrimEnd('/')}/");
        _http.DefaultRequestHeaders.Authorization = credentials;
    }

    public async Task<JsonObject> GetAsync(string path, CancellationToken cancellationToken)
    {
        using var answer = await SendAsync(HttpMethod.Get, path, null, cancellationToken);
        return answer.RootElement.ValueKind == JsonValueKind.Object ? JsonObject.Create(answer.RootElement.Clone())! : [];
    }

    /// <summary>Returns null if the user lacks the right.</summary>
    public async Task<JsonObject?> TryGetAsync(string path, CancellationToken cancellationToken)
    {
        try
        {
            return await GetAsync(path, cancellationToken);
        }
        catch (SearchRequestException e) when (e.StatusCode == HttpStatusCode.Forbidden && e.Type != "cluster_block_exception")
        {
            // AWS answers a wrong signature with 403 too, but without a type.
            if (_sign is not null && e.Type is null)
                throw;
            return null;
        }
    }

    public Task<JsonDocument> SendAsync(HttpMethod method, string path, string? json, CancellationToken cancellationToken) =>
        SendAsync(method, path, json is null ? default : Encoding.UTF8.GetBytes(json), "application/json", cancellationToken);

    public async Task<JsonDocument> SendAsync(
        HttpMethod method, string path, ReadOnlyMemory<byte> body, string type, CancellationToken cancellationToken)
    {
        using var request = new HttpRequestMessage(method, new Uri(_http.BaseAddress!, $"./{path}"));
        if (!body.IsEmpty)
            request.Content = new ReadOnlyMemoryContent(body) { Headers = { ContentType = new(type) } };

        // A server closes the connection on a body that is too large. Asked first, it answers 413 instead.
        request.Headers.ExpectContinue = body.Length > 1024 * 1024;
        _sign?.Invoke(request, body);
        using var response = await _http.ExchangeAsync(request, HttpCompletionOption.ResponseContentRead, cancellationToken);
        var answer = await response.Content.ReadAsByteArrayAsync(cancellationToken);
        try
        {
            return response.IsSuccessStatusCode ? JsonValues.Parse(answer) : throw Refusal(response.StatusCode, answer);
        }
        catch (JsonException e)
        {
            throw new HttpRequestException($"{_http.BaseAddress!.Authority} does not answer in JSON; check the url", e);
        }
    }

    public void Dispose() => _http.Dispose();

    /// <summary>An error's type and reason, without the part that quotes the value.</summary>
    public static (string? Type, string Reason) Describe(JsonElement error)
    {
        if (error.ValueKind != JsonValueKind.Object)
            return (null, error.ValueKind == JsonValueKind.String ? error.GetString()! : "");
        var reason = error.TryGetProperty("reason", out var text) ? text.GetString() ?? "" : "";

        // For some faults only the cause names the field.
        if (!reason.Contains("field", StringComparison.OrdinalIgnoreCase) && error.TryGetProperty("caused_by", out var cause))
            reason += $": {Describe(cause).Reason}";
        var type = error.TryGetProperty("type", out var found) ? found.GetString() : null;
        return (type, reason.Split(". Preview of field's value")[0]);
    }

    private static SearchRequestException Refusal(HttpStatusCode status, byte[] answer)
    {
        (string? Type, string Reason) error = (null, "");
        try
        {
            if (JsonElement.Parse(answer) is { ValueKind: JsonValueKind.Object } body && body.TryGetProperty("error", out var found))
                error = Describe(found);
        }
        catch (JsonException)
        {
            // An answer that is not JSON, such as a proxy's own page, gives no reason.
        }

        var hint = status is HttpStatusCode.Unauthorized or HttpStatusCode.Forbidden ? "; check the credentials and their rights" : "";
        return new SearchRequestException(status, error.Type, $"the server answers {(int)status} {error.Reason}".TrimEnd() + hint);
    }

    private static AuthenticationHeaderValue? Credentials(ElasticsearchSinkOptions options, Uri url)
    {
        string? basic = null;
        if (options.Username is { } user)
            basic = $"{user}:{options.Password}";
        else if (url.UserInfo.Length > 0)
            basic = Uri.UnescapeDataString(url.UserInfo);

        if (options.ApiKey?.Trim() is not { } key)
            return basic is null ? null : HttpClients.Basic(basic);
        if (basic is not null)
            throw Invalid("apiKey and a user are both set. Keep one.");
        if (!key.All(c => c is > ' ' and <= '~'))
            throw Invalid("apiKey has characters that no key has. Use the \"encoded\" value that the server gave.");
        return new AuthenticationHeaderValue("ApiKey", key);
    }

    private static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"A search sink's {problem}");
}
