using Amazon;
using Amazon.Runtime;
using Amazon.Runtime.Credentials;
using Amazon.Runtime.Signing;

namespace CdcService.Aws;

/// <summary>Signs for any AWS service in one region. A database's token and a Kafka cluster's are both a signed URL.</summary>
/// <param name="region">Such as <c>eu-west-1</c>.</param>
/// <param name="credentials">
/// If null, they are found as AWS's own tools find them: from variables, profiles, and the container's or the instance's role.
/// </param>
internal sealed class AwsSigner(string region, AWSCredentials? credentials = null)
{
    private readonly Lazy<AWSCredentials> _credentials = new(
        () => credentials ?? DefaultAWSCredentialsIdentityResolver.GetCredentials(),
        LazyThreadSafetyMode.PublicationOnly);

    /// <summary>A URL that proves, for a while, that these credentials asked for a GET of <paramref name="url"/>.</summary>
    /// <exception cref="AmazonClientException">There are no credentials.</exception>
    public string Presign(string service, Uri url, TimeSpan lifetime, DateTime now)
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
}
