using CdcService.Replication;

namespace CdcService.Sinks;

/// <summary>The settings of <see cref="BuiltInSinks.Webhook"/>. Set at most one way to authenticate.</summary>
public sealed class WebhookSinkOptions
{
    /// <summary>
    /// The receiver. Its path and query may have the placeholders that docs/reference/webhooks.md lists, such as <c>{table}</c>.
    /// </summary>
    public required string Url { get; set; }

    /// <summary>The events' format.</summary>
    public ChangeFormat Format { get; set; } = new JsonFormat();

    /// <summary>More headers. Their values may have placeholders too.</summary>
    public IDictionary<string, string> Headers { get; } = new Dictionary<string, string>();

    /// <summary>How long one request may take.</summary>
    public TimeSpan Timeout { get; set; } = TimeSpan.FromSeconds(30);

    /// <summary>The most events in one request.</summary>
    public int MaxEvents { get; set; } = 1000;

    /// <summary>A token for bearer authentication.</summary>
    public string? BearerToken { get; set; }

    /// <summary>The user for basic authentication.</summary>
    public string? Username { get; set; }

    /// <summary>The password for basic authentication.</summary>
    public string? Password { get; set; }

    /// <summary>OAuth 1.0a credentials.</summary>
    public OAuth1? OAuth { get; set; }

    /// <summary>A Standard Webhooks secret, in base64.</summary>
    public string? SigningSecret { get; set; }

    /// <summary>A PEM file with the authorities to trust instead of the system's.</summary>
    public string? CaCertificate { get; set; }
}
