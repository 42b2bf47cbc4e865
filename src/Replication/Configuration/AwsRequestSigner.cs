namespace CdcService.Replication;

/// <summary>Adds the headers of AWS's Signature Version 4 to a request, so that a sink need not depend on AWS's SDK.</summary>
/// <param name="region">Such as <c>eu-west-1</c>.</param>
/// <param name="service">The service's signing name, such as <c>es</c>.</param>
/// <param name="request">A request with an absolute URL.</param>
/// <param name="body">The bytes that it will send.</param>
/// <exception cref="CdcException">There are no credentials.</exception>
public delegate void AwsRequestSigner(string region, string service, HttpRequestMessage request, ReadOnlyMemory<byte> body);
