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
    public SinkRegistration Register(SinkSetup setup) => ElasticsearchSink.Register(setup.Name, () => Read(setup), setup.Logger);

    private static ElasticsearchSinkOptions Read(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new ElasticsearchSinkOptions { Url = settings.ServerUrl("The search server's URL.", "http://localhost:9200") };
        options.Index = settings.Text("index", "The name of each table's index. cdc fills in {schema} and {table}.", options.Index);
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.ApiKey = settings.Text("apiKey", "Elasticsearch's encoded API key.");
        options.CaCertificate = settings.CaCertificate();
        options.Timeout = settings.RequestTimeout(options.Timeout);
        options.SignRequest = AwsSigning.Read(setup, options.Url);
        options.Concurrency = settings.Number(
            "concurrency", "How many bulk requests may be in flight.", options.Concurrency, least: 1, most: 64).Value;
        foreach (var entry in settings.Sections("indexes"))
            options.Indexes.Add(ReadIndex(entry));
        settings.Suggest("username", "\"cdc\"", asComment: true);
        settings.Suggest("password", "\"${SEARCH_PASSWORD}\"", asComment: true);
        return options;
    }

    private static ElasticsearchIndexOptions ReadIndex(SettingsSection entry) => new()
    {
        Tables = entry.Tables(
            "tables", "The tables that this entry applies to. The default is all tables. A later entry overrides an earlier entry."),
        Mappings = entry.Json(
            "mappings", "[Mappings](search.md#mappings-and-settings) that override the mappings which cdc derives from the column types."),
        Settings = entry.Json("settings", "The index's settings, in the server's own JSON."),
        Routing = entry.Text("routing", "The key column whose value chooses a document's shard."),
        Pipeline = entry.Text("pipeline", "The ingest pipeline that each document passes through."),
    };
}
