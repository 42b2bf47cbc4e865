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
        var options = new MeilisearchSinkOptions { Url = settings.RequiredText("url", "The server.", "http://localhost:7700") };
        options.Index = settings.Text("index", "A table's index.", options.Index);
        options.BookmarkIndex = settings.Text("bookmarkIndex", "The index that has the sink's bookmark.", options.BookmarkIndex);
        options.ApiKey = settings.Text("apiKey", "An [API key](meilisearch.md#keys-and-tls), or the master key.");
        options.CaCertificate = settings.CaCertificate();
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PKCS #12 file with the client's certificate and key.");
        options.ClientCertificatePassword = settings.Text("clientCertificatePassword", "That file's password.");
        options.Timeout = settings.RequestTimeout(options.Timeout);
        options.Concurrency = settings.Number(
            "concurrency", "How many batches may wait in the server's task queue.", options.Concurrency, least: 1, most: 256).Value;
        options.MaxPayload = settings.Size("maxPayload", "The largest request that the server takes.", options.MaxPayload);
        options.RoundNumbers = settings.Flag(
            "roundNumbers", "Whether a [number](meilisearch.md#values) that the server cannot hold is rounded instead of quoted.");
        foreach (var entry in settings.Sections("indexes"))
            options.Indexes.Add(ReadIndex(entry));
        return options;
    }

    private static MeilisearchIndexOptions ReadIndex(SettingsSection entry) => new()
    {
        Tables = entry.Tables("tables", "The tables whose indexes the entry applies to, by default all. A later entry wins."),
        Settings = entry.Json("settings", "The index's [settings](meilisearch.md#settings), as the server takes them."),
    };
}
