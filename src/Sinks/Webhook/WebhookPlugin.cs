using CdcService.Replication;
using CdcService.Sinks.Webhook;

[assembly: SinkPlugin(
    typeof(WebhookPlugin), "webhook", version: "", "HTTP POSTs of JSON arrays.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Webhook;

internal sealed class WebhookPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        setup.Settings.Check("url", () => _ = new WebhookRequests(Read(setup)));
        return WebhookSink.Register(setup.Name, () => Read(setup));
    }

    private static WebhookSinkOptions Read(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new WebhookSinkOptions
        {
            Url = settings.RequiredText("url", "The receiver's address.", "https://example.com/changes"),
            Format = setup.Format,
        };
        foreach (var header in settings.Map("headers", "More headers, by name.", separator: '-'))
            options.Headers.Add(header);
        options.Timeout = settings.RequestTimeout(options.Timeout);
        options.MaxEvents = settings.Number("maxEvents", "The most events in one request.", options.MaxEvents, least: 1).Value;
        options.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.OAuth = ReadOAuth(settings.Section("oauth1"));
        options.SigningSecret = settings.Text("signingSecret", "A Standard Webhooks secret, in base64.");
        options.CaCertificate = settings.CaCertificate();
        return options;
    }

    private static OAuth1? ReadOAuth(SettingsSection settings)
    {
        var credentials = new OAuth1(
            settings.RequiredText("consumerKey", "The consumer key, for OAuth 1.0a.", "key"),
            settings.RequiredText("consumerSecret", "Its secret.", "${SECRET}"),
            settings.Text("token", "The access token, if there is one."),
            settings.Text("tokenSecret", "Its secret."));
        return settings.IsPresent ? credentials : null;
    }
}
