using System.Globalization;

namespace CdcService.Sinks.Redis;

/// <summary>The parts of a <c>redis://</c> URL.</summary>
internal sealed class RedisUrl
{
    private const int DefaultPort = 6379;

    public required string Host { get; init; }

    public required int Port { get; init; }

    public required int Database { get; init; }

    public required bool UsesTls { get; init; }

    public string? Username { get; init; }

    public string? Password { get; init; }

    /// <summary>Returns null if the text is not such a URL.</summary>
    public static RedisUrl? Parse(string text)
    {
        if (!Uri.TryCreate(text, UriKind.Absolute, out var uri) || uri.Scheme is not ("redis" or "rediss" or "valkey" or "valkeys"))
            return null;
        if (uri.Host.Length == 0 || uri.Port == 0 || uri.Query.Length > 0 || uri.Fragment.Length > 0)
            return null;
        var path = uri.AbsolutePath.TrimStart('/');
        var database = 0;
        if (path.Length > 0 && !int.TryParse(path, NumberStyles.None, CultureInfo.InvariantCulture, out database))
            return null;

        // As in redis-cli, a login without a colon is a password.
        var login = Array.ConvertAll(uri.UserInfo.Split(':', 2), Uri.UnescapeDataString);
        return new RedisUrl
        {
            Host = uri.IdnHost,
            Port = uri.Port < 0 ? DefaultPort : uri.Port,
            Database = database,
            UsesTls = uri.Scheme is "rediss" or "valkeys",
            Username = login is [{ Length: > 0 } user, _] ? user : null,
            Password = login[^1].Length > 0 ? login[^1] : null,
        };
    }

    /// <summary>The address, without any secret.</summary>
    public override string ToString() => $"{Host}:{Port}";
}
