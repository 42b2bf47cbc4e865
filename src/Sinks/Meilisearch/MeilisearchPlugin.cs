using CdcService.Replication;
using CdcService.Sinks.Meilisearch;

[assembly: SinkPlugin(
    typeof(MeilisearchPlugin),
    "meilisearch",
    version: "",
    "A Meilisearch index for each table.",
    SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Meilisearch;

internal sealed class MeilisearchPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup) => MeilisearchSink.Register(setup.Name, () => Read(setup.Settings), setup.Logger);

    private static MeilisearchSinkOptions Read(SettingsSection settings)
    {
        var options = new MeilisearchSinkOptions { Url = settings.ServerUrl("The Meilisearch server's URL.", "http://localhost:7700") };
        options.Index = settings.Text("index", "The name of each table's index. cdc fills in {schema} and {table}.", options.Index);
        options.BookmarkIndex = settings.Text(
            "bookmarkIndex", "The index in which the sink records the last change that it has written.", options.BookmarkIndex);
        options.ApiKey = settings.Text("apiKey", "An [API key](meilisearch.md#keys-and-tls), or the master key.");
        options.CaCertificate = settings.CaCertificate();
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PKCS #12 file with the client's certificate and key.");
        options.ClientCertificatePassword = settings.Text("clientCertificatePassword", "The password of the clientCertificate file.");
        options.Timeout = settings.RequestTimeout(options.Timeout);
        options.Concurrency = settings.Number(
            "concurrency", "How many batches may wait in the server's task queue.", options.Concurrency, least: 1, most: 256).Value;
        options.MaxPayload = settings.Size(
            "maxPayload", "The maximum size of one request. Keep it within the server's limit.", options.MaxPayload);
        options.RoundNumbers = settings.Flag(
            "roundNumbers",
            "Whether cdc rounds a [number](meilisearch.md#values) that the server cannot store exactly. "
            + "Otherwise cdc sends it as a string.");
        foreach (var entry in settings.Sections("indexes"))
            options.Indexes.Add(ReadIndex(entry));
        settings.Suggest("apiKey", "\"${MEILISEARCH_KEY}\"", asComment: true);
        return options;
    }

    private static MeilisearchIndexOptions ReadIndex(SettingsSection entry) => new()
    {
        Tables = entry.Tables(
            "tables", "The tables that this entry applies to. The default is all tables. A later entry overrides an earlier entry."),
        Settings = entry.Json("settings", "The index's [settings](meilisearch.md#settings), in the server's own JSON."),
    };
}
