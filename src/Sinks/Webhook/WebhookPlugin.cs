using CdcService.Replication;
using CdcService.Sinks.Webhook;

[assembly: SinkPlugin(
    typeof(WebhookPlugin),
    "webhook",
    version: "",
    "HTTP POST requests, each with a JSON array of events.",
    SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Webhook;

internal sealed class WebhookPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        setup.Settings.Check("url", () => _ = new WebhookRequests(Read(setup)));
        setup.Settings.Suggest("url", "\"http://localhost:8080/changes\"");
        setup.Settings.Suggest("signingSecret", "\"${WEBHOOK_SECRET}\"", asComment: true);
        return WebhookSink.Register(setup.Name, () => Read(setup));
    }

    private static WebhookSinkOptions Read(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new WebhookSinkOptions
        {
            Url = settings.RequiredText("url", "The URL to which cdc posts the events.", "https://example.com/changes"),
            Format = setup.Format,
        };
        foreach (var header in settings.Map("headers", "More HTTP headers to send, each with its value.", separator: '-'))
            options.Headers.Add(header);
        options.Timeout = settings.RequestTimeout(options.Timeout);
        options.MaxEvents = settings.Number("maxEvents", "The maximum number of events in one request.", options.MaxEvents, least: 1).Value;
        options.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.OAuth = ReadOAuth(settings.Section("oauth1"));
        options.SigningSecret = settings.Text(
            "signingSecret", "A secret in base64, with which cdc signs each request by the Standard Webhooks scheme.");
        options.CaCertificate = settings.CaCertificate();
        return options;
    }

    private static OAuth1? ReadOAuth(SettingsSection settings)
    {
        var credentials = new OAuth1(
            settings.RequiredText("consumerKey", "The consumer key, if you use OAuth 1.0a.", "key"),
            settings.RequiredText("consumerSecret", "The consumer secret, if you use OAuth 1.0a.", "${SECRET}"),
            settings.Text("token", "The access token, if there is one."),
            settings.Text("tokenSecret", "The secret of the access token."));
        return settings.IsPresent ? credentials : null;
    }
}
