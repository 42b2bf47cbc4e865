using CdcService.Aws;
using CdcService.Replication;
using CdcService.Replication.Connections;

namespace CdcService.Configuration;

/// <summary>Reads a section's <c>connection</c>, with the settings that say how to log in.</summary>
internal static class ConnectionConfig
{
    /// <summary>
    /// Returns a function that gives the connection string. Each call reads the secrets anew, so that they can be rotated
    /// without a restart. Returns null if the section has no connection, or a wrong one.
    /// </summary>
    public static Func<string>? Read(ConfigSection section, string meaning)
    {
        var text = section.Text("connection", meaning);
        var usesIam = section.Flag(
            "rdsIam", "Whether cdc logs in with an [RDS IAM token](../operations/managed.md#tokens-in-place-of-a-password).");
        var region = section.Text(
            "rdsRegion", "The AWS region for rdsIam. The default is the region in the host's name, or else AWS_REGION.");
        if (text is null || section.Try("connection", () => ConnectionText.Parse(text)) is not { } settings)
            return null;
        if (!usesIam)
            return Current;

        region ??= RdsIam.RegionOf(settings.Host!) ?? Environment.GetEnvironmentVariable("AWS_REGION");
        if (string.IsNullOrWhiteSpace(region) || !region.All(c => char.IsAsciiLetterOrDigit(c) || c == '-'))
        {
            section.Problem("rdsRegion", "must be a region such as \"eu-west-1\", since the host's name shows none");
            return null;
        }

        // Looking for AWS credentials can ask a server.
        if (section.IsOffline)
            return section.Check("rdsIam", () => RdsIam.LoginOf(text)) ? Current : null;

        var iam = new RdsIam(new AwsSigner(region));
        var last = section.Try("rdsIam", () => iam.WithToken(text));
        return last is null ? null : WithNewToken;

        string Current() => section.Text("connection", meaning)!;

        string WithNewToken()
        {
            try
            {
                last = iam.WithToken(Current());
                return last;
            }
            catch (CdcException e)
            {
                section.Warn("rdsIam", $"gives no new token. {e.Message.TrimEnd('.')}");
                return last;
            }
        }
    }
}
