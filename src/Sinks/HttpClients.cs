using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using CdcService.Replication;

namespace CdcService.Sinks;

internal static class HttpClients
{
    /// <param name="timeout">For one request.</param>
    /// <param name="caCertificate">A PEM file with the authorities to trust instead of the system's.</param>
    public static HttpClient Create(TimeSpan timeout, string? caCertificate)
    {
        // A redirect would turn a POST into a GET that succeeds, or take credentials elsewhere.
        var handler = new SocketsHttpHandler { AllowAutoRedirect = false, UseCookies = false, ConnectTimeout = TimeSpan.FromSeconds(10), PooledConnectionLifetime = TimeSpan.FromMinutes(5) };
        if (caCertificate is not null)
            handler.SslOptions.CertificateChainPolicy = TrustOnly(caCertificate);
        return new HttpClient(handler) { Timeout = timeout };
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
