using CdcService.Replication;
using CdcService.Sinks.Elasticsearch;

[assembly: SinkPlugin(
    typeof(ElasticsearchPlugin),
    "elasticsearch",
    version: "",
    "An Elasticsearch index for each table.",
    SinkPluginAttribute.CurrentApiVersion)]
[assembly: SinkPlugin(
    typeof(ElasticsearchPlugin),
    "opensearch",
    version: "",
    "An OpenSearch index for each table.",
    SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Elasticsearch;

internal sealed class ElasticsearchPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup) => ElasticsearchSink.Register(setup.Name, () => Read(setup.Settings), setup.Logger);

    private static ElasticsearchSinkOptions Read(SettingsSection settings)
    {
        var options = new ElasticsearchSinkOptions { Url = settings.RequiredText("url", "The search server.", "http://localhost:9200") };
        options.Index = settings.Text("index", "A table's index.", options.Index);
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.ApiKey = settings.Text("apiKey", "Elasticsearch's encoded API key.");
        options.CaCertificate = settings.CaCertificate();
        options.Timeout = settings.RequestTimeout(options.Timeout);
        return options;
    }
}
