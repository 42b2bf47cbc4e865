using System.Text.RegularExpressions;
using CdcService.Replication;
using CdcService.Replication.Connections;
using Npgsql;

namespace CdcService.Aws;

/// <summary>
/// Logs in to RDS and Aurora with a token in place of a password. A token is good for connecting for 15 minutes, so each
/// connection gets a new one.
/// </summary>
internal sealed partial class RdsIam(AwsSigner signer)
{
    /// <summary>The region in the name of an RDS endpoint. Null for any other host.</summary>
    public static string? RegionOf(string host) => Endpoint().Match(host) is { Success: true } match ? match.Groups[1].Value : null;

    public string TokenFor(string host, int port, string user, DateTime now)
    {
        var url = new Uri($"https://{host}:{port}/?Action=connect&DBUser={Uri.EscapeDataString(user)}");
        return signer.Presign("rds-db", url, TimeSpan.FromMinutes(15), now)["https://".Length..];
    }

    /// <summary>
    /// Returns the connection with a token as its password. Unless the connection says otherwise, TLS is required, since the token
    /// is sent as plain text.
    /// </summary>
    /// <exception cref="CdcException">The connection does not name exactly one host and one user, or there are no credentials.</exception>
    public string WithToken(string connection)
    {
        var (host, port, user) = LoginOf(connection);
        var settings = ConnectionText.Parse(connection);
        settings.SslMode = settings.SslMode == SslMode.Prefer ? SslMode.Require : settings.SslMode;
        settings.Password = TokenFor(host, port, user, DateTime.UtcNow);
        return settings.ConnectionString;
    }

    /// <summary>Returns the server and the user that a token for this connection is made for.</summary>
    /// <exception cref="CdcException">The connection does not name exactly one host and one user.</exception>
    public static (string Host, int Port, string User) LoginOf(string connection)
    {
        var settings = ConnectionText.Parse(connection);
        if (ConnectionText.Hosts(settings).ToList() is not [var (host, port)]
            || Uri.CheckHostName(host) is not (UriHostNameType.Dns or UriHostNameType.IPv4)
            || settings.Username is not { } user)
        {
            throw new CdcException(
                CdcErrorKind.Configuration, "A token is for one host and one user. Put exactly one of each in the connection.");
        }

        return (host, port, user);
    }

    [GeneratedRegex(@"\.([a-z]{2}(?:-[a-z]+)+-[0-9])\.(?:rds\.)?amazonaws\.com(?:\.cn)?$")]
    private static partial Regex Endpoint();
}
