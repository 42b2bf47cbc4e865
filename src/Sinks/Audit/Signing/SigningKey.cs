using System.Security.Cryptography;
using System.Text;
using CdcService.Replication;

namespace CdcService.Sinks.Audit.Signing;

/// <summary>
/// An ECDSA or RSA key from a PEM file. Its signatures are those of <c>openssl dgst -sha256</c>: DER for ECDSA, and PKCS #1 v1.5
/// for RSA.
/// </summary>
internal sealed class SigningKey(AsymmetricAlgorithm key) : IDisposable
{
    private const int LargestFile = 1024 * 1024;
    private const string MakePrivate = "Make one with: openssl genpkey -algorithm EC -pkeyopt ec_paramgen_curve:P-256 -out audit.pem";
    private const string MakePublic = "Make one with: openssl pkey -in audit.pem -pubout -out audit.pub";

    /// <exception cref="CdcException">The file has no such key.</exception>
    public static SigningKey LoadPrivate(string path) => Load(path, "PRIVATE KEY", MakePrivate)[0];

    /// <summary>Loads every key of a file, which has several if the private key was replaced during the log's life.</summary>
    /// <exception cref="CdcException">The file has no such key.</exception>
    public static List<SigningKey> LoadPublic(string path) => Load(path, "PUBLIC KEY", MakePublic);

    public byte[] Sign(ReadOnlySpan<byte> data) => key is ECDsa curve
        ? curve.SignData(data, HashAlgorithmName.SHA256, DSASignatureFormat.Rfc3279DerSequence)
        : ((RSA)key).SignData(data, HashAlgorithmName.SHA256, RSASignaturePadding.Pkcs1);

    public bool Verifies(ReadOnlySpan<byte> data, ReadOnlySpan<byte> signature) => key is ECDsa curve
        ? curve.VerifyData(data, signature, HashAlgorithmName.SHA256, DSASignatureFormat.Rfc3279DerSequence)
        : ((RSA)key).VerifyData(data, signature, HashAlgorithmName.SHA256, RSASignaturePadding.Pkcs1);

    public void Dispose() => key.Dispose();

    private static List<SigningKey> Load(string path, string label, string fix)
    {
        var keys = new List<SigningKey>();
        var text = ReadFile(path, fix).AsSpan();
        while (PemEncoding.TryFind(text, out var fields))
        {
            if (text[fields.Label].EndsWith(label))
            {
                var key = TryImport(ECDsa.Create(), text[fields.Location], leastBits: 256)
                    ?? TryImport(RSA.Create(), text[fields.Location], leastBits: 2048)
                    ?? throw Invalid(
                        $"{path} has a key that cdc cannot use. "
                        + $"It takes ECDSA from 256 bits and RSA from 2048, without a passphrase. {fix}");
                keys.Add(new SigningKey(key));
            }

            text = text[fields.Location.End..];
        }

        return keys.Count > 0 ? keys : throw Invalid($"{path} holds no {label.ToLowerInvariant()} in PEM form. {fix}");
    }

    private static AsymmetricAlgorithm? TryImport(AsymmetricAlgorithm key, ReadOnlySpan<char> pem, int leastBits)
    {
        try
        {
            key.ImportFromPem(pem);
            if (key.KeySize >= leastBits)
                return key;
        }
        catch (Exception e) when (e is CryptographicException or ArgumentException or PlatformNotSupportedException)
        {
            // It is a key of another algorithm.
        }

        key.Dispose();
        return null;
    }

    private static string ReadFile(string path, string fix)
    {
        // The key itself may have been written in place of its path, and must not reach a log.
        if (path.Contains("-----", StringComparison.Ordinal))
            throw Invalid("A key must be given as the path of a PEM file, not as its content.");
        try
        {
            using var file = File.OpenRead(path);
            var bytes = new byte[LargestFile];
            var length = file.ReadAtLeast(bytes, bytes.Length, throwOnEndOfStream: false);
            return Encoding.UTF8.GetString(bytes, 0, length);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException or ArgumentException)
        {
            throw Invalid($"The key cannot be read: {e.Message} {fix}");
        }
    }

    private static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, problem);
}
