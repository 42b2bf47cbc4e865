namespace CdcService.Sinks.Nats;

/// <summary>The servers of a sink's <c>url</c>, apart from the login in it. So no message of the client can hold a secret.</summary>
internal sealed class NatsUrls(Uri[] servers)
{
    private const int DefaultPort = 4222;

    public bool RequiresTls => servers.Any(server => server.Scheme == "tls");

    /// <summary>A user and a password, a token alone, or nothing.</summary>
    public string[] Login =>
        servers.FirstOrDefault(server => server.UserInfo.Length > 0) is { } server
            ? Array.ConvertAll(server.UserInfo.Split(':', 2), Uri.UnescapeDataString)
            : [];

    /// <summary>Returns null if the text is not a list of such URLs.</summary>
    public static NatsUrls? Parse(string text)
    {
        var servers = new List<Uri>();
        foreach (var url in text.Split(',', StringSplitOptions.TrimEntries))
        {
            var isValid = Uri.TryCreate(url, UriKind.Absolute, out var server)
                && server is { Scheme: "nats" or "tls", Host.Length: > 0, Port: not 0, PathAndQuery: "" or "/", Fragment: "" };
            if (!isValid)
                return null;
            servers.Add(server!);
        }

        return new NatsUrls([.. servers]);
    }

    public override string ToString() =>
        string.Join(',', servers.Select(server => $"{server.Scheme}://{server.Host}:{(server.Port < 0 ? DefaultPort : server.Port)}"));
}
