using CdcService.Replication;

namespace CdcService.Sinks.Nats;

/// <summary>The settings of <see cref="NatsSink.Register(string, NatsSinkOptions)"/>.</summary>
public sealed class NatsSinkOptions
{
    /// <summary>One or more <c>nats://host:4222</c>, with commas between them. <c>tls://</c> requires TLS.</summary>
    public required string Url { get; set; }

    /// <summary>The events' format. The package CdcService.Sinks has cdc's own formats.</summary>
    public required ChangeFormat Format { get; set; }

    /// <summary>The JetStream stream. Nothing else may publish to it.</summary>
    public string Stream { get; set; } = "CDC";

    /// <summary>A table's subject, in which <c>{schema}</c> and <c>{table}</c> are replaced.</summary>
    public string Subject { get; set; } = "cdc.{schema}.{table}";

    /// <summary>The subject of logical messages. Null gives the fixed start of <see cref="Subject"/>, and then <c>messages</c>.</summary>
    public string? MessageSubject { get; set; }

    /// <summary>Whether a missing stream is created. One that exists is never altered.</summary>
    public bool Create { get; set; } = true;

    /// <summary>How many servers keep a stream that is created.</summary>
    public int Replicas { get; set; } = 1;

    /// <summary>How long a stream that is created keeps an event. Zero is for ever.</summary>
    public TimeSpan MaxAge { get; set; }

    /// <summary>How many bytes a stream that is created keeps, before it drops its oldest events. Zero is no limit.</summary>
    public long MaxSize { get; set; }

    /// <summary>Whether a stream that has lost events is sent every row again. If not, the sink stops until it is resynced.</summary>
    public bool Refill { get; set; }

    /// <summary>The JetStream domain, for a stream behind a leaf node.</summary>
    public string? Domain { get; set; }

    /// <summary>The user, in place of the URL's.</summary>
    public string? Username { get; set; }

    /// <summary>That user's password.</summary>
    public string? Password { get; set; }

    /// <summary>A token to log in with.</summary>
    public string? Token { get; set; }

    /// <summary>The seed of a user's NKey.</summary>
    public string? NkeySeed { get; set; }

    /// <summary>A <c>.creds</c> file, with a user's JWT and seed.</summary>
    public string? CredentialsFile { get; set; }

    /// <summary>A PEM file with the authorities to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }

    /// <summary>A PEM file with the client's certificate, followed by any intermediate ones.</summary>
    public string? ClientCertificate { get; set; }

    /// <summary>A PEM file with that certificate's key, if the certificate's file does not have it.</summary>
    public string? ClientKey { get; set; }

    /// <summary>How long one request may take.</summary>
    public TimeSpan Timeout { get; set; } = TimeSpan.FromSeconds(30);

    /// <summary>Each wrong setting's key in cdc.json, and the rest of a sentence that begins with that key.</summary>
    internal IEnumerable<(string Key, string Problem)> Problems()
    {
        const string Tokens = "must be tokens with dots between them, of up to 1,000 printable ASCII characters, without a space, * or >";
        const string Name = "must be 1 to 200 letters, digits, underscores and hyphens";
        if (NatsUrls.Parse(Url) is null)
            yield return ("url", "must be like nats://host:4222, or tls:// to require TLS. Percent-encode a password in it");
        if (!IsName(Stream))
            yield return ("stream", Name);
        if (Domain is not null && !IsName(Domain))
            yield return ("domain", Name);
        if (!Subjects.IsTemplate(Subject))
            yield return ("subject", $"{Tokens}. The first is fixed, and the others may have {{schema}} and {{table}}");
        if (MessageSubject is not null && !Subjects.IsLiteral(MessageSubject))
            yield return ("messageSubject", Tokens);
        if (Replicas is < 1 or > 5)
            yield return ("replicas", "must be from 1 to 5");
        if (MaxAge != TimeSpan.Zero && MaxAge < TimeSpan.FromSeconds(1))
            yield return ("maxAge", "must be zero, or at least a second");
        if (MaxSize < 0)
            yield return ("maxSize", "cannot be negative");
        if (Timeout <= TimeSpan.Zero || Timeout > TimeSpan.FromDays(24))
            yield return ("timeout", "must be above zero, and at most 24 days");
        if (ClientKey is not null && ClientCertificate is null)
            yield return ("clientKey", "needs a clientCertificate");
        if (Password is not null && Username is null)
            yield return ("password", "needs a username");
        if (new[] { Username, Token, NkeySeed, CredentialsFile }.Count(login => login is not null) > 1)
            yield return ("type", "nats takes only one of username, token, nkeySeed and credentialsFile");

        static bool IsName(string name) => name.Length is > 0 and <= 200 && name.All(c => char.IsAsciiLetterOrDigit(c) || c is '_' or '-');
    }
}
