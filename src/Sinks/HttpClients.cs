using System.Net.Http.Headers;
using System.Net.Security;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>What the sinks that speak HTTP share.</summary>
internal static class HttpClients
{
    /// <param name="timeout">The time that one request may take.</param>
    /// <param name="caCertificate">A PEM file with the authorities to trust instead of the system's.</param>
    /// <param name="identity">The client's certificate with its key, and the intermediate certificates, if a server asks.</param>
    public static HttpClient Create(TimeSpan timeout, string? caCertificate, X509Certificate2Collection? identity = null)
    {
        var handler = new SocketsHttpHandler
        {
            // A redirect would turn a POST into a GET that succeeds, or take credentials elsewhere.
            AllowAutoRedirect = false,
            UseCookies = false,
            ConnectTimeout = TimeSpan.FromSeconds(10),
            PooledConnectionLifetime = TimeSpan.FromMinutes(5),
        };
        if (caCertificate is not null)
            handler.SslOptions.CertificateChainPolicy = TrustOnly(caCertificate);
        if (identity?.FirstOrDefault(certificate => certificate.HasPrivateKey) is { } own)
            handler.SslOptions.ClientCertificateContext = SslStreamCertificateContext.Create(own, identity, offline: true);
        return new HttpClient(handler) { Timeout = timeout };
    }

    public static AuthenticationHeaderValue Basic(string userAndPassword) =>
        new("Basic", Convert.ToBase64String(Encoding.UTF8.GetBytes(userAndPassword)));

    /// <summary>Sends a request. A failure names the host alone, since the rest of the URL may be a secret.</summary>
    public static async Task<HttpResponseMessage> ExchangeAsync(
        this HttpClient http, HttpRequestMessage request, HttpCompletionOption completion, CancellationToken cancellationToken)
    {
        try
        {
            return await http.SendAsync(request, completion, cancellationToken);
        }
        catch (Exception e) when (e is HttpRequestException || (e is TaskCanceledException && !cancellationToken.IsCancellationRequested))
        {
            var problem = e is HttpRequestException ? $"cannot be reached: {e.GetBaseException().Message}" : "did not answer in time";
            throw new HttpRequestException($"{(http.BaseAddress ?? request.RequestUri!).Authority} {problem}", e);
        }
    }

    private static X509ChainPolicy TrustOnly(string path)
    {
        var policy = new X509ChainPolicy { TrustMode = X509ChainTrustMode.CustomRootTrust, RevocationMode = X509RevocationMode.NoCheck };
        try
        {
            policy.CustomTrustStore.ImportFromPemFile(path);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or CryptographicException)
        {
            throw Invalid($"caCertificate cannot be read: {e.Message}");
        }

        return policy.CustomTrustStore.Count > 0 ? policy : throw Invalid($"caCertificate {path} holds no PEM certificate.");
    }

    private static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, $"A sink's {problem}");
}
