using System.Buffers.Text;
using System.Text.Json;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>Reads the settings that make the sink log in with a token.</summary>
internal static class LoginSettings
{
    private const string TokenMeaning =
        "An OAUTHBEARER token, if you log in with `oauth`. cdc reads a `${file:…}` or `${command:…}` again before it expires.";

    /// <summary>Returns the source of tokens, or null if the sink uses none.</summary>
    public static Func<KafkaToken>? Read(SinkSetup setup, string bootstrapServers)
    {
        var oauth = ReadOAuth(setup.Settings.Section("oauth"));
        var msk = ReadMsk(setup, bootstrapServers);
        if (oauth is not null && msk is not null)
            setup.Settings.Problem("mskIam", "cannot be used with oauth. Remove one");
        return oauth ?? msk;
    }

    /// <summary>The time in a JSON Web Token's claim <c>exp</c>. Null for any other token.</summary>
    public static DateTimeOffset? ExpiryOf(string token)
    {
        if (token.Split('.') is not [_, var payload, _])
            return null;
        try
        {
            var claims = JsonElement.Parse(Base64Url.DecodeFromChars(payload));
            return DateTimeOffset.FromUnixTimeSeconds((long)claims.GetProperty("exp").GetDouble());
        }
        catch (Exception e) when (
            e is FormatException or JsonException or KeyNotFoundException or InvalidOperationException or ArgumentOutOfRangeException)
        {
            return null;
        }
    }

    private static Func<KafkaToken>? ReadOAuth(SettingsSection settings)
    {
        var first = ReadToken();
        var lifetime = settings.Duration(
            "lifetime", "How long a token is valid. For a JWT, cdc uses the token's own expiry time.", TimeSpan.FromMinutes(5));
        if (lifetime <= TimeSpan.Zero)
            settings.Problem("lifetime", "must be above zero");
        var extensions = settings.Map("extensions", "SASL extensions, such as logicalCluster.");
        var reading = new Lock();
        return first.Length > 0 ? NewToken : null;

        string ReadToken() => settings.RequiredText("token", TokenMeaning, "${file:/run/secrets/kafka-token}").Trim();

        KafkaToken NewToken()
        {
            // The producer and a reader each ask on a thread of their own.
            lock (reading)
            {
                var token = ReadToken();
                return new KafkaToken(token, ExpiryOf(token) ?? DateTimeOffset.UtcNow + lifetime) { Extensions = extensions };
            }
        }
    }

    private static Func<KafkaToken>? ReadMsk(SinkSetup setup, string bootstrapServers)
    {
        var settings = setup.Settings;
        var usesIam = settings.Flag("mskIam", "Whether cdc logs in to [Amazon MSK](../operations/managed.md#amazon-msk) with IAM.");
        var region = settings.Text(
            "mskRegion", "The AWS region for mskIam. The default is the region in the brokers' names, or else AWS_REGION.");
        if (!usesIam)
        {
            if (region is not null)
                settings.Problem("mskRegion", "has no effect. Set \"mskIam\": true, or remove it");
            return null;
        }

        region ??= MskIam.RegionOf(bootstrapServers) ?? Environment.GetEnvironmentVariable("AWS_REGION");
        if (!string.IsNullOrEmpty(region) && region.All(c => char.IsAsciiLetterOrDigit(c) || c == '-'))
            return () => MskIam.TokenFor(region, setup.PresignForAws);
        settings.Problem("mskRegion", "must be a region such as \"eu-west-1\", since the brokers' names show none");
        return null;
    }
}
