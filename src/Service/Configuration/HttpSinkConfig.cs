using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Webhook;

namespace CdcService.Configuration;

/// <summary>Reads the sinks that speak HTTP.</summary>
internal static class HttpSinkConfig
{
    public static ElasticsearchSinkOptions Elasticsearch(Section section)
    {
        var options = new ElasticsearchSinkOptions
        {
            Url = section.RequiredText("url", "http://localhost:9200"),
            Username = section.Text("username"),
            Password = section.Text("password"),
            ApiKey = section.Text("apiKey"),
            CaCertificate = section.FullPath("caCertificate"),
        };
        (options.Index, options.Timeout) = (section.Text("index") ?? options.Index, ReadTimeout(section, options.Timeout));
        return options;
    }

    public static WebhookOptions Webhook(Section section, ChangeFormat format)
    {
        var (options, oauth) = (new WebhookOptions(section.RequiredText("url", "https://example.com/changes"), format), section.Child("oauth1"));
        return options with
        {
            Headers = section.Map("headers", separator: '-'),
            Timeout = ReadTimeout(section, options.Timeout),
            MaxEvents = section.Number("maxEvents", least: 1) ?? options.MaxEvents,
            BearerToken = section.Text("bearerToken"),
            Username = section.Text("username"),
            Password = section.Text("password"),
            SigningSecret = section.Text("signingSecret"),
            CaCertificate = section.FullPath("caCertificate"),
            OAuth = oauth.IsPresent ? new OAuth1(oauth.RequiredText("consumerKey", "key"), oauth.RequiredText("consumerSecret", "${SECRET}"), oauth.Text("token"), oauth.Text("tokenSecret")) : null,
        };
    }

    private static TimeSpan ReadTimeout(Section section, TimeSpan otherwise)
    {
        if (section.Duration("timeout") <= TimeSpan.Zero)
            section.Problem("timeout", "must be above zero");
        return section.Duration("timeout") ?? otherwise;
    }
}
