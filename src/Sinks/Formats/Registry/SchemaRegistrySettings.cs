using CdcService.Replication;

namespace CdcService.Sinks.Formats.Registry;

/// <summary>Reads a sink's <c>schemaRegistry</c> object.</summary>
internal static class SchemaRegistrySettings
{
    /// <summary>Null if the sink has none.</summary>
    public static SchemaRegistryOptions? Read(SettingsSection settings)
    {
        var options = new SchemaRegistryOptions
        {
            Url = settings.RequiredText(
                "url",
                "The URLs of a [schema registry](avro.md), separated by commas. Leave out `schemaRegistry` to use none.",
                "http://registry:8081"),
        };
        options.Keys = settings.Choice("keys", "How cdc encodes keys.", options.Keys);
        options.Values = settings.Choice("values", "How cdc encodes values.", options.Values);
        options.KeySubject = settings.Choice(
            "keySubject", "How cdc names the subject of a key's schema. Confluent: key.subject.name.strategy.", options.KeySubject);
        options.ValueSubject = settings.Choice(
            "valueSubject", "How cdc names the subject of a value's schema. Confluent: value.subject.name.strategy.", options.ValueSubject);
        options.AutoRegister = settings.Flag(
            "autoRegister", "Whether cdc registers new schemas. Otherwise they must already be in the registry.", options.AutoRegister);
        options.ConnectMetadata = settings.Flag(
            "connectMetadata",
            "Whether Avro schemas carry Kafka Connect's metadata. Confluent: connect.meta.data.",
            options.ConnectMetadata);
        options.ScrubNames = settings.Flag(
            "scrubNames", "Whether cdc replaces characters that Avro forbids in names. Confluent: scrub.invalid.names.");
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        options.CaCertificate = settings.CaCertificate();
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PKCS #12 file with the client's certificate and key.");
        options.ClientCertificatePassword = settings.Text("clientCertificatePassword", "The password of the clientCertificate file.");
        if (!settings.IsPresent)
            return null;
        settings.Check("url", () => RegistryClient.Validate(options));
        return options;
    }
}
