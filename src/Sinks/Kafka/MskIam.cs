using System.Buffers.Text;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>Amazon MSK's IAM login, whose OAUTHBEARER token is a signed URL.</summary>
internal static partial class MskIam
{
    private static readonly TimeSpan Lifetime = TimeSpan.FromMinutes(15);

    // A signature is void once a role's temporary credentials expire, so tokens are replaced long before their own end.
    private static readonly TimeSpan UsedFor = TimeSpan.FromMinutes(5);

    /// <summary>The region in the name of an MSK broker. Null for any other host.</summary>
    public static string? RegionOf(string bootstrapServers) =>
        Broker().Match(bootstrapServers) is { Success: true } match ? match.Groups[1].Value : null;

    public static KafkaToken TokenFor(string region, AwsPresigner presign)
    {
        var url = new Uri($"https://kafka.{region}.amazonaws.com/?Action=kafka-cluster%3AConnect");

        // As in AWS's own signers, the client's name is added after signing.
        var signed = $"{presign(region, "kafka-cluster", url, Lifetime)}&User-Agent=cdc";
        return new KafkaToken(Base64Url.EncodeToString(Encoding.UTF8.GetBytes(signed)), DateTimeOffset.UtcNow + UsedFor);
    }

    [GeneratedRegex(@"\.kafka(?:-serverless)?\.([a-z]{2}(?:-[a-z]+)+-[0-9])\.amazonaws\.com\b")]
    private static partial Regex Broker();
}
