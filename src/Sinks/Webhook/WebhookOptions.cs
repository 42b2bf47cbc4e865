using System.Runtime.CompilerServices;
using CdcService.Replication;

namespace CdcService.Sinks.Webhook;

/// <summary>
/// The settings of a <see cref="WebhookSink"/>. The URL's path and query, and the headers, are <see cref="ChangeTemplate"/>s.
/// </summary>
internal sealed record WebhookOptions(string Url, ChangeFormat Format)
{
    public Dictionary<string, string> Headers { get; init; } = [];

    public TimeSpan Timeout { get; init; } = TimeSpan.FromSeconds(30);

    /// <summary>The most events in one request.</summary>
    public int MaxEvents { get; init; } = 1000;

    public string? BearerToken { get; init; }

    public string? Username { get; init; }

    public string? Password { get; init; }

    /// <summary>A Standard Webhooks secret.</summary>
    public string? SigningSecret { get; init; }

    public OAuth1? OAuth { get; init; }

    public string? CaCertificate { get; init; }

    /// <summary>
    /// The last change that the receiver accepted from an unfinished batch. It outlives the sink, so that a retry goes on from there.
    /// </summary>
    public StrongBox<Position?> Accepted { get; init; } = new();
}
