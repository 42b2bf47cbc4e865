using System.Net;
using System.Text;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Import;

/// <summary>Reads connectors from Kafka Connect's REST API, with one GET. No error quotes the URL, which may hold a password.</summary>
internal static class ConnectApi
{
    private const int LargestAnswer = 16 * 1024 * 1024;

    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(30);

    public static bool IsUrl(string source) =>
        source.StartsWith("http://", StringComparison.OrdinalIgnoreCase)
        || source.StartsWith("https://", StringComparison.OrdinalIgnoreCase);

    /// <param name="source">The URL of one connector, or that of Connect itself, which gives all of them.</param>
    public static async Task<Node> GetAsync(string source)
    {
        if (!Uri.TryCreate(source, UriKind.Absolute, out var url))
            throw Failure("The URL is malformed. Write it as http://user:password@host:8083, with special characters percent-encoded");

        // A redirect is not followed, so that nothing but the named server is asked.
        using var handler = new SocketsHttpHandler { AllowAutoRedirect = false };
        using var client = new HttpClient(handler) { Timeout = Patience, MaxResponseContentBufferSize = LargestAnswer };
        using var request = new HttpRequestMessage(HttpMethod.Get, TargetOf(url));
        request.Headers.Accept.Add(new("application/json"));
        if (url.UserInfo.Length > 0)
        {
            var credentials = Encoding.UTF8.GetBytes(Uri.UnescapeDataString(url.UserInfo));
            request.Headers.Authorization = new("Basic", Convert.ToBase64String(credentials));
        }

        try
        {
            using var response = await client.SendAsync(request);
            if (!response.IsSuccessStatusCode)
                throw Failure($"Connect at {url.Authority} answered {(int)response.StatusCode}. {FixFor(response.StatusCode)}");
            var body = await response.Content.ReadAsByteArrayAsync();
            return Node.Parse(Encoding.UTF8.GetString(body), $"The answer of {url.Authority}");
        }
        catch (Exception e) when (e is HttpRequestException or TaskCanceledException)
        {
            var cause = e.GetBaseException().Message.TrimEnd('.');
            throw Failure($"Connect at {url.Authority} cannot be read: {cause}. Check the URL, and that the worker is up");
        }
    }

    private static string TargetOf(Uri url)
    {
        var server = url.GetComponents(UriComponents.SchemeAndServer, UriFormat.UriEscaped);
        var path = url.AbsolutePath.TrimEnd('/');
        if (path.Contains("/connectors/", StringComparison.Ordinal))
            return server + path;
        var list = path.EndsWith("/connectors", StringComparison.Ordinal) ? path : $"{path}/connectors";
        return $"{server}{list}?expand=info";
    }

    private static string FixFor(HttpStatusCode status) => status switch
    {
        HttpStatusCode.Unauthorized or HttpStatusCode.Forbidden => "Give a user who may read connectors, as in http://user:password@host",
        HttpStatusCode.NotFound => "Check the connector's name, or give Connect's own URL and --connector",
        >= HttpStatusCode.MultipleChoices and < HttpStatusCode.BadRequest => "Give the URL that it redirects to",
        _ => "Try again when the worker is healthy",
    };

    private static CdcException Failure(string message) => new(CdcErrorKind.Failure, $"{message}.");
}
