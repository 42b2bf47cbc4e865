using System.Net;
using System.Net.Http.Headers;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using System.Text;
using System.Text.Json;
using System.Text.Json.Nodes;
using CdcService.Replication;
using CdcService.Shared;

namespace CdcService.Sinks.Meilisearch;

/// <summary>An answer other than success.</summary>
internal sealed class MeilisearchException(HttpStatusCode status, string? code, string message)
    : HttpRequestException(message, null, status)
{
    /// <summary>The server's name for the error. Null if the answer is not its own, as from a proxy.</summary>
    public string? Code => code;
}

/// <summary>Sends JSON over HTTP to Meilisearch. It makes only calls that version 1.5 has too.</summary>
internal sealed class MeilisearchClient : IDisposable
{
    public const string Json = "application/json";

    private const string Actions =
        "documents.add, documents.get, documents.delete, indexes.create, indexes.get, settings.get, settings.update and tasks.get, "
        + "and for a reindex indexes.swap and indexes.delete";

    private readonly HttpClient _http;

    /// <exception cref="CdcException">The options are wrong.</exception>
    public MeilisearchClient(MeilisearchSinkOptions options)
    {
        if (!Uri.TryCreate(options.Url, UriKind.Absolute, out var url) || url.Scheme is not ("http" or "https"))
            throw Invalid("url is not an http or https URL. Write it as https://host:7700.");
        if (url.UserInfo.Length > 0)
            throw Invalid("url has a user, and the server takes only a key. Set apiKey instead.");
        var key = options.ApiKey?.Trim() ?? "";
        if (!key.All(c => c is >= ' ' and <= '~'))
            throw Invalid("apiKey has characters that a header cannot carry. Use a key that the server has made.");

        _http = HttpClients.Create(options.Timeout, options.CaCertificate, IdentityOf(options));
        _http.BaseAddress = new Uri($"{url.Scheme}://{url.Authority}{url.AbsolutePath.TrimEnd('/')}/");
        if (key.Length > 0)
            _http.DefaultRequestHeaders.Authorization = new AuthenticationHeaderValue("Bearer", key);
    }

    public static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"A Meilisearch sink's {problem}");

    /// <summary>Returns null if the server has no such index, document or task.</summary>
    public async Task<JsonDocument?> FindAsync(string path, CancellationToken cancellationToken)
    {
        try
        {
            return await GetAsync(path, cancellationToken);
        }
        catch (MeilisearchException e) when (e.Code is "index_not_found" or "document_not_found" or "task_not_found")
        {
            return null;
        }
    }

    public Task<JsonDocument> GetAsync(string path, CancellationToken cancellationToken) =>
        SendAsync(HttpMethod.Get, path, body: null, cancellationToken);

    public Task<JsonDocument> SendAsync(HttpMethod method, string path, JsonNode? body, CancellationToken cancellationToken) =>
        SendAsync(method, path, body is null ? [] : Encoding.UTF8.GetBytes(body.ToJsonString()), Json, cancellationToken);

    public async Task<JsonDocument> SendAsync(HttpMethod method, string path, byte[] body, string type, CancellationToken cancellationToken)
    {
        using var request = new HttpRequestMessage(method, new Uri(_http.BaseAddress!, $"./{path}"));
        if (body.Length > 0)
            request.Content = new ByteArrayContent(body) { Headers = { ContentType = new(type) } };
        using var response = await _http.ExchangeAsync(request, HttpCompletionOption.ResponseContentRead, cancellationToken);
        var answer = await response.Content.ReadAsByteArrayAsync(cancellationToken);
        try
        {
            return response.IsSuccessStatusCode ? JsonValues.Parse(answer) : throw Refusal(request, path, response.StatusCode, answer);
        }
        catch (JsonException e)
        {
            throw new HttpRequestException($"{_http.BaseAddress!.Authority} does not answer in JSON; check the url", e);
        }
    }

    public void Dispose() => _http.Dispose();

    private static MeilisearchException Refusal(HttpRequestMessage request, string path, HttpStatusCode status, byte[] answer)
    {
        var error = ErrorIn(answer);
        var code = error?["code"]?.ToString();
        var reason = error?["message"]?.ToString() ?? "";
        if (status is HttpStatusCode.Unauthorized or HttpStatusCode.Forbidden)
            reason = $"Check apiKey. On the sink's indexes and its bookmarkIndex, the key needs {Actions}";

        // The rest of a path may be a row's key.
        var target = string.Join('/', path.Split('?')[0].Split('/').Take(3));
        return new MeilisearchException(status, code, $"Meilisearch answers {request.Method} {target} with {(int)status}. {reason}".Trim());
    }

    private static JsonObject? ErrorIn(byte[] answer)
    {
        try
        {
            return JsonNode.Parse(answer) as JsonObject;
        }
        catch (JsonException)
        {
            // An answer that is not JSON, such as a proxy's own page, gives no reason.
            return null;
        }
    }

    private static X509Certificate2Collection? IdentityOf(MeilisearchSinkOptions options)
    {
        try
        {
            return options.ClientCertificate is { } path
                ? X509CertificateLoader.LoadPkcs12CollectionFromFile(path, options.ClientCertificatePassword)
                : null;
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or CryptographicException)
        {
            throw Invalid($"clientCertificate cannot be read: {e.Message.TrimEnd('.')}. It must be a PKCS #12 file.");
        }
    }
}
