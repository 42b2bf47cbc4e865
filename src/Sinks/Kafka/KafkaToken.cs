namespace CdcService.Sinks;

/// <summary>A token for SASL OAUTHBEARER. See <see cref="KafkaSinkOptions.GetToken"/>.</summary>
/// <param name="value">The token, as the broker wants it.</param>
/// <param name="expiresAt">A new token is asked for when four fifths of the time until then have passed.</param>
public sealed class KafkaToken(string value, DateTimeOffset expiresAt)
{
    /// <summary>The token, as the broker wants it.</summary>
    public string Value => value;

    /// <summary>When it expires.</summary>
    public DateTimeOffset ExpiresAt => expiresAt;

    /// <summary>SASL extensions, such as Confluent Cloud's <c>logicalCluster</c> and <c>identityPoolId</c>.</summary>
    public IReadOnlyDictionary<string, string> Extensions { get; init; } = new Dictionary<string, string>();
}
