namespace CdcService.Replication;

/// <summary>Signs a GET with AWS's Signature Version 4, so that a sink can log in to an AWS service without depending on its SDK.</summary>
/// <param name="region">Such as <c>eu-west-1</c>.</param>
/// <param name="service">The service's signing name, such as <c>kafka-cluster</c>.</param>
/// <param name="url">What to sign.</param>
/// <param name="lifetime">How long the signature is valid.</param>
/// <returns>The URL with the signature in its query. It is a secret.</returns>
/// <exception cref="CdcException">There are no credentials.</exception>
public delegate string AwsPresigner(string region, string service, Uri url, TimeSpan lifetime);
