using CdcService.Replication;

namespace CdcService.Sinks.Redis;

/// <summary>The settings of <see cref="RedisSink.Register(string, RedisSinkOptions, Microsoft.Extensions.Logging.ILogger)"/>.</summary>
public sealed class RedisSinkOptions
{
    /// <summary><c>redis://user:password@host:6379/0</c>, of which only the host is required. <c>rediss://</c> uses TLS.</summary>
    public required string Url { get; set; }

    /// <summary>What the sink does with a change.</summary>
    public RedisMode Mode { get; set; }

    /// <summary>What the keys of a stream or a cache begin with. In a cluster it needs a hash tag, as in <c>{cdc}:</c>.</summary>
    public string Prefix { get; set; } = "cdc:";

    /// <summary>The events' format, which streams require. The package CdcService.Sinks has cdc's own formats.</summary>
    public ChangeFormat? Format { get; set; }

    /// <summary>A table's stream, after the prefix. <c>{schema}</c> and <c>{table}</c> are replaced.</summary>
    public string Stream { get; set; } = "{schema}.{table}";

    /// <summary>The stream of logical messages, after the prefix.</summary>
    public string MessageStream { get; set; } = "messages";

    /// <summary>About how many entries each stream keeps, whether or not the older ones were read. Null keeps all.</summary>
    public int? MaxLength { get; set; }

    /// <summary>Whether streams that have lost events are sent every row again. If not, the sink stops until it is resynced.</summary>
    public bool Refill { get; set; }

    /// <summary>Whether a cache quotes <c>bigint</c> and <c>numeric</c> values, which JavaScript would round.</summary>
    public bool BigNumbersAsStrings { get; set; }

    /// <summary>What <see cref="RedisMode.Invalidate"/> deletes.</summary>
    public IList<RedisInvalidation> Invalidate { get; } = [];

    /// <summary>The user, in place of the URL's.</summary>
    public string? Username { get; set; }

    /// <summary>The password, in place of the URL's.</summary>
    public string? Password { get; set; }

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
        var url = RedisUrl.Parse(Url);
        if (url is null)
            yield return ("url", "must be like redis://user:password@host:6379/0, or rediss:// for TLS. Percent-encode the password");
        if (url is { UsesTls: false } && (CaCertificate ?? ClientCertificate) is not null)
            yield return ("url", "must begin with rediss://, since certificates are given");
        if (ClientKey is not null && ClientCertificate is null)
            yield return ("clientKey", "needs a clientCertificate");
        if (Timeout <= TimeSpan.Zero || Timeout > TimeSpan.FromDays(24))
            yield return ("timeout", "must be above zero, and at most 24 days");
        if (Mode == RedisMode.Stream && Format is null)
            yield return ("format", "is required for streams");
        if (MaxLength < 1)
            yield return ("maxLength", "must be above zero");
        if (!StreamNames.IsValid(Stream))
            yield return ("stream", "must be a name, in which {schema} and {table} are replaced");
        if (MessageStream.Length == 0)
            yield return ("messageStream", "must be a name");
        if (Mode == RedisMode.Invalidate && Invalidations.ProblemOf(Invalidate) is { } problem)
            yield return ("invalidate", problem);
    }
}
