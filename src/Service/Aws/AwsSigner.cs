using System.Collections.Concurrent;
using System.Security.Cryptography;
using Amazon;
using Amazon.Runtime;
using Amazon.Runtime.Credentials;
using Amazon.Runtime.Signing;
using CdcService.Replication;

namespace CdcService.Aws;

/// <summary>Signs for any AWS service in one region. A database's token and a Kafka cluster's are both a signed URL.</summary>
/// <param name="region">Such as <c>eu-west-1</c>.</param>
/// <param name="credentials">
/// If null, they are found as AWS's own tools find them: from variables, profiles, and the container's or the instance's role.
/// </param>
internal sealed class AwsSigner(string region, AWSCredentials? credentials = null)
{
    private static readonly ConcurrentDictionary<string, AwsSigner> ByRegion = new();

    private readonly Lazy<AWSCredentials> _credentials = new(
        () => credentials ?? DefaultAWSCredentialsIdentityResolver.GetCredentials(),
        LazyThreadSafetyMode.PublicationOnly);

    /// <inheritdoc cref="AwsPresigner"/>
    public static string PresignNow(string region, string service, Uri url, TimeSpan lifetime)
    {
        var signer = ByRegion.GetOrAdd(region, name => new AwsSigner(name));
        return signer.Presign(service, url, lifetime, DateTime.UtcNow);
    }

    /// <inheritdoc cref="AwsRequestSigner"/>
    public static void SignNow(string region, string service, HttpRequestMessage request, ReadOnlyMemory<byte> body)
    {
        var signer = ByRegion.GetOrAdd(region, name => new AwsSigner(name));
        signer.Sign(service, request, body, DateTime.UtcNow);
    }

    /// <summary>A URL that proves, for a while, that these credentials asked for a GET of <paramref name="url"/>.</summary>
    /// <exception cref="CdcException">There are no credentials.</exception>
    public string Presign(string service, Uri url, TimeSpan lifetime, DateTime now)
    {
        var request = new AWSSigningRequest { HttpMethod = HttpMethod.Get, RequestUri = url };
        return WithCredentials(service, now, parameters => AWSSigV4Signer.Presign(request, parameters, lifetime).Uri.AbsoluteUri);
    }

    /// <summary>Adds the headers that prove that these credentials made the request.</summary>
    /// <exception cref="CdcException">There are no credentials.</exception>
    public void Sign(string service, HttpRequestMessage message, ReadOnlyMemory<byte> body, DateTime now)
    {
        var request = new AWSSigningRequest { HttpMethod = message.Method, RequestUri = message.RequestUri };
        request.Headers["x-amz-content-sha256"] = Convert.ToHexStringLower(SHA256.HashData(body.Span));
        var signed = WithCredentials(service, now, parameters => AWSSigV4Signer.Sign(request, parameters));
        foreach (var (name, value) in signed.Headers)
            message.Headers.TryAddWithoutValidation(name, value);
    }

    private T WithCredentials<T>(string service, DateTime now, Func<AWSSigV4Parameters, T> sign)
    {
        try
        {
            var parameters = new AWSSigV4Parameters
            {
                Credentials = _credentials.Value,
                Region = RegionEndpoint.GetBySystemName(region),
                Service = service,
                SignedAt = now,
            };
            return sign(parameters);
        }
        catch (Exception e) when (e is AmazonClientException or AmazonServiceException or InvalidOperationException)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                "No AWS credentials were found. "
                + "Set AWS_PROFILE, or AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or give the container or instance a role.",
                e);
        }
    }
}
