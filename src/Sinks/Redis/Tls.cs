using System.Net.Security;
using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;
using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>Reads the sink's certificates.</summary>
internal static class Tls
{
    /// <summary>Returns what makes the settings for a host. In a cluster there are several.</summary>
    public static Func<string, SslClientAuthenticationOptions> Of(RedisSinkOptions options)
    {
        var trust = options.CaCertificate is { } authorities ? Read("caCertificate", () => TrustOnly(authorities)) : null;
        var identity = options.ClientCertificate is { } own ? Read("clientCertificate", () => IdentityIn(own, options.ClientKey)) : null;
        return host => new SslClientAuthenticationOptions
        {
            TargetHost = host,
            CertificateChainPolicy = trust?.Clone(),
            ClientCertificateContext = identity,
        };
    }

    private static X509ChainPolicy TrustOnly(string path)
    {
        var policy = new X509ChainPolicy { TrustMode = X509ChainTrustMode.CustomRootTrust, RevocationMode = X509RevocationMode.NoCheck };
        policy.CustomTrustStore.ImportFromPemFile(path);
        return policy.CustomTrustStore.Count > 0 ? policy : throw new CryptographicException($"{path} holds no PEM certificate.");
    }

    private static SslStreamCertificateContext IdentityIn(string path, string? keyPath)
    {
        var chain = new X509Certificate2Collection();
        chain.ImportFromPemFile(path);
        var certificate = X509Certificate2.CreateFromPemFile(path, keyPath);

        // The TLS of Windows cannot use a key that is only in memory. Loading it from PKCS #12 puts it in a key store.
        if (OperatingSystem.IsWindows())
            certificate = X509CertificateLoader.LoadPkcs12(certificate.Export(X509ContentType.Pkcs12), password: null);
        return SslStreamCertificateContext.Create(certificate, chain, offline: true);
    }

    private static T Read<T>(string setting, Func<T> read)
    {
        try
        {
            return read();
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or CryptographicException or ArgumentException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"A Redis sink's {setting} cannot be read: {e.Message}");
        }
    }
}
