using System.Collections.Concurrent;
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

    /// <summary>A URL that proves, for a while, that these credentials asked for a GET of <paramref name="url"/>.</summary>
    /// <exception cref="CdcException">There are no credentials.</exception>
    public string Presign(string service, Uri url, TimeSpan lifetime, DateTime now)
    {
        try
        {
            var request = new AWSSigningRequest { HttpMethod = HttpMethod.Get, RequestUri = url };
            var parameters = new AWSSigV4Parameters
            {
                Credentials = _credentials.Value,
                Region = RegionEndpoint.GetBySystemName(region),
                Service = service,
                SignedAt = now,
            };
            return AWSSigV4Signer.Presign(request, parameters, lifetime).Uri.AbsoluteUri;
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
