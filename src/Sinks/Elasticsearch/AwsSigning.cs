using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Elasticsearch;

/// <summary>The IAM login of Amazon OpenSearch Service, which is a signature on each request.</summary>
internal static partial class AwsSigning
{
    private const string Service = "es";

    /// <summary>Reads the settings. Returns null if requests are not signed.</summary>
    public static Action<HttpRequestMessage, ReadOnlyMemory<byte>>? Read(SinkSetup setup, string url)
    {
        var settings = setup.Settings;
        var usesIam = settings.Flag(
            "awsIam", "Whether cdc signs requests for [Amazon OpenSearch Service](search.md#amazon-opensearch-service).");
        var region = settings.Text("awsRegion", "The AWS region for awsIam. The default is the region in the url, or else AWS_REGION.");
        if (!usesIam)
        {
            if (region is not null)
                settings.Problem("awsRegion", "has no effect. Set \"awsIam\": true, or remove it");
            return null;
        }

        if (url.Contains(".aoss.amazonaws.com", StringComparison.Ordinal))
            settings.Problem("url", "is OpenSearch Serverless, which lacks the refresh and scroll calls that cdc needs. Use a domain");
        region ??= Domain().Match(url) is { Success: true } match ? match.Groups[1].Value : null;
        region ??= Environment.GetEnvironmentVariable("AWS_REGION");
        if (!string.IsNullOrEmpty(region) && region.All(c => char.IsAsciiLetterOrDigit(c) || c == '-'))
            return (request, body) => Sign(setup.SignForAws, region, request, body);
        settings.Problem("awsRegion", "must be a region such as \"eu-west-1\", since the url shows none");
        return null;
    }

    private static void Sign(AwsRequestSigner sign, string region, HttpRequestMessage request, ReadOnlyMemory<byte> body)
    {
        try
        {
            sign(region, Service, request, body);
        }
        catch (CdcException e)
        {
            // A role's credentials are renewed while cdc runs. If that fails for a moment, the sink must try again and not stop.
            throw new HttpRequestException(e.Message, e);
        }
    }

    [GeneratedRegex(@"\.([a-z]{2}(?:-[a-z]+)+-[0-9])\.(?:es\.amazonaws\.com|on\.aws)\b")]
    private static partial Regex Domain();
}
