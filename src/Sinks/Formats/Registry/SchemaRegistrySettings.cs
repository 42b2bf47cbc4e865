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
            Url = settings.RequiredText("url", "A [schema registry](avro.md): its URLs, with commas between.", "http://registry:8081"),
        };
        options.Keys = settings.Choice("keys", "How keys are written.", options.Keys);
        options.Values = settings.Choice("values", "How values are written.", options.Values);
        options.KeySubject = settings.Choice("keySubject", "key.subject.name.strategy.", options.KeySubject);
        options.ValueSubject = settings.Choice("valueSubject", "value.subject.name.strategy.", options.ValueSubject);
        options.AutoRegister = settings.Flag("autoRegister", "Whether a new schema is registered, or must be there.", options.AutoRegister);
        options.ConnectMetadata = settings.Flag("connectMetadata", "The Avro converter's connect.meta.data.", options.ConnectMetadata);
        options.ScrubNames = settings.Flag("scrubNames", "The Avro converter's scrub.invalid.names.");
        options.Username = settings.Username();
        options.Password = settings.Password();
        options.BearerToken = settings.Text("bearerToken", "A token for bearer authentication.");
        options.CaCertificate = settings.CaCertificate();
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PKCS #12 file with the client's certificate and key.");
        options.ClientCertificatePassword = settings.Text("clientCertificatePassword", "That file's password.");
        if (!settings.IsPresent)
            return null;
        settings.Check("url", () => RegistryClient.Validate(options));
        return options;
    }
}
