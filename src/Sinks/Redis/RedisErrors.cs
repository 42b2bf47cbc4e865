using System.Net.Sockets;
using System.Security.Authentication;
using StackExchange.Redis;

namespace CdcService.Sinks.Redis;

/// <summary>Puts the client's failures into words. All are retried, since each can be mended on the server while cdc runs.</summary>
internal static class RedisErrors
{
    private const string LoginFix = "Check the sink's username and password";
    private const string RightsFix = "Give the user the rights that cdc doctor lists";

    private static readonly (string Sign, string Fix)[] Fixes =
    [
        ("OOM ", "Raise maxmemory or free some, and limit the streams with maxLength"),
        ("READONLY ", "Give the sink the primary's address"),
        ("NOPERM ", RightsFix),
        ("ACL ", RightsFix),
        ("can't run this command", RightsFix),
        ("NOAUTH ", LoginFix),
        ("WRONGPASS ", LoginFix),
        ("WRONGTYPE ", "Delete that key, or give the sink another prefix"),
        ("database does not exist", "Correct the number at the end of the sink's url"),
    ];

    public static bool IsOfClient(Exception error) => error is RedisException or RedisTimeoutException or RedisCommandException;

    public static IOException Explain(RedisUrl url, Exception error) => new($"Redis at {url} {Describe(url, error)}", error);

    private static string Describe(RedisUrl url, Exception error)
    {
        var cause = error.GetBaseException();
        var message = cause.Message.TrimEnd('.', ' ');
        var fix = Array.Find(Fixes, known => message.Contains(known.Sign, StringComparison.Ordinal)).Fix;
        return cause switch
        {
            RedisTimeoutException => "did not answer in time",
            AuthenticationException => $"cannot be reached with TLS: {message}. Check the sink's url and certificates",
            SocketException => $"cannot be reached: {message}",
            _ when fix is not null => $"answers: {message}. {fix}",
            RedisServerException => $"answers: {message}",
            _ when error is RedisConnectionException { FailureType: ConnectionFailureType.AuthenticationFailure } =>
                $"refuses the login. {LoginFix}",
            _ when url.UsesTls => $"cannot be reached, or wants a clientCertificate: {message}",
            _ => $"cannot be reached, or wants TLS with rediss://: {message}",
        };
    }
}
