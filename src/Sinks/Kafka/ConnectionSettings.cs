using System.Text.RegularExpressions;
using CdcService.Replication;

namespace CdcService.Sinks.Kafka;

/// <summary>The properties that all of a sink's clients share: the user's, and then those that its login and its service need.</summary>
internal static partial class ConnectionSettings
{
    private const string Protocol = "security.protocol";
    private const string Mechanism = "sasl.mechanism";
    private const string OAuthBearer = "OAUTHBEARER";

    public static Dictionary<string, string> Of(KafkaSinkOptions options)
    {
        var settings = new Dictionary<string, string>();
        foreach (var (name, value) in options.Properties)
            settings[UsualNameOf(name)] = value;
        settings["bootstrap.servers"] = options.BootstrapServers;
        settings.TryAdd("client.id", "cdc");
        if (options.GetToken is not null)
            AddTokenLogin(settings);
        if (EventHubs().IsMatch(options.BootstrapServers))
            AddEventHubs(settings);
        if (ConfluentCloud().IsMatch(options.BootstrapServers))
            AddHostedService(settings);

        // Otherwise the request for a new token goes to the queue of delivery reports, where no handler is called.
        if (UsesTokens(settings))
            settings["enable_sasl_queue"] = "true";
        return settings;
    }

    public static bool UsesTokens(IEnumerable<KeyValuePair<string, string>> settings) =>
        settings.Any(setting => setting.Key == Mechanism && setting.Value.Equals(OAuthBearer, StringComparison.OrdinalIgnoreCase));

    /// <summary>An alias is stored under the name that the defaults use, so that it replaces the default.</summary>
    private static string UsualNameOf(string name) => name switch
    {
        "compression.codec" => "compression.type",
        "queue.buffering.max.ms" => "linger.ms",
        "sasl.mechanisms" => Mechanism,
        _ => name,
    };

    private static void AddTokenLogin(Dictionary<string, string> settings)
    {
        settings.TryAdd(Protocol, "SASL_SSL");
        settings.TryAdd(Mechanism, OAuthBearer);
        var usesSasl = settings[Protocol].StartsWith("SASL_", StringComparison.OrdinalIgnoreCase);
        var fetchesOwnTokens = "oidc".Equals(settings.GetValueOrDefault("sasl.oauthbearer.method"), StringComparison.OrdinalIgnoreCase);
        if (!usesSasl || !UsesTokens(settings) || fetchesOwnTokens)
        {
            throw new CdcException(
                CdcErrorKind.Configuration,
                $"The Kafka properties ask for another login than the sink's token. Remove {Protocol}, {Mechanism} "
                + "and sasl.oauthbearer.method.");
        }
    }

    private static void AddHostedService(Dictionary<string, string> settings)
    {
        settings.TryAdd(Protocol, "SASL_SSL");
        if (settings[Protocol].StartsWith("SASL_", StringComparison.OrdinalIgnoreCase))
            settings.TryAdd(Mechanism, "PLAIN");
        settings.TryAdd("socket.keepalive.enable", "true");
    }

    private static void AddEventHubs(Dictionary<string, string> settings)
    {
        AddHostedService(settings);
        if (settings.GetValueOrDefault("sasl.password")?.StartsWith("Endpoint=", StringComparison.OrdinalIgnoreCase) == true)
            settings.TryAdd("sasl.username", "$ConnectionString");
        settings.TryAdd("compression.type", "none");
        settings.TryAdd("request.timeout.ms", "60000");

        // Azure drops a connection after four idle minutes, without telling the client.
        settings.TryAdd("connections.max.idle.ms", "180000");
        settings.TryAdd("metadata.max.age.ms", "180000");
        settings.TryAdd("topic.metadata.refresh.interval.ms", "60000");
    }

    [GeneratedRegex(@"\.servicebus\.(windows\.net|usgovcloudapi\.net|chinacloudapi\.cn)(:|,|$)", RegexOptions.IgnoreCase)]
    private static partial Regex EventHubs();

    [GeneratedRegex(@"\.confluent\.cloud(:|,|$)", RegexOptions.IgnoreCase)]
    private static partial Regex ConfluentCloud();
}
