using System.Security.Cryptography;
using System.Security.Cryptography.X509Certificates;

namespace CdcService.Support;

public static class Certificates
{
    /// <summary>Writes PATH.crt and PATH.key. Without an issuer, the certificate is a self-signed authority.</summary>
    public static X509Certificate2 Write(string path, string name, X509Certificate2? issuer = null)
    {
        using var key = ECDsa.Create(ECCurve.NamedCurves.nistP256);
        var request = new CertificateRequest($"CN={name}", key, HashAlgorithmName.SHA256);
        var names = new SubjectAlternativeNameBuilder();
        names.AddDnsName(name);
        request.CertificateExtensions.Add(issuer is null ? X509BasicConstraintsExtension.CreateForCertificateAuthority() : names.Build());
        var certificate = issuer is null
            ? request.CreateSelfSigned(DateTime.Now.AddDays(-1), DateTime.Now.AddDays(1))
            : request.Create(issuer, issuer.NotBefore, issuer.NotAfter, RandomNumberGenerator.GetBytes(8));
        File.WriteAllText(path + ".crt", certificate.ExportCertificatePem());
        File.WriteAllText(path + ".key", key.ExportPkcs8PrivateKeyPem());
        if (!OperatingSystem.IsWindows())
            File.SetUnixFileMode(path + ".key", UnixFileMode.UserRead);
        return certificate;
    }
}
