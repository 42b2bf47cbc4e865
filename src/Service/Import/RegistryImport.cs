using System.Text.Json.Nodes;
using System.Text.RegularExpressions;

namespace CdcService.Import;

/// <summary>Imports one of Confluent's converters. Keys and values share one registry in cdc, so their settings must agree.</summary>
internal sealed partial class RegistryImport(Connector connector, JsonObject sink, string part)
{
    private const string Target = "the sink's schemaRegistry";
    private const string Password = "SCHEMA_REGISTRY_PASSWORD";

    private readonly string _prefix = $"{part}.converter.";
    private readonly JsonObject _shared = [];

    public void Apply(string encoding)
    {
        connector.Account($"{part}.converter", Target);
        ReadAddress();
        ReadCredentials();
        ReadTls();
        _shared["autoRegister"] = connector.Flag(_prefix + "auto.register.schemas", Target) ?? true;
        _shared["connectMetadata"] = connector.Flag(_prefix + "connect.meta.data", Target) ?? true;
        _shared["scrubNames"] = connector.Flag(_prefix + "scrub.invalid.names", Target) ?? false;

        var registry = sink.Child("schemaRegistry");
        var isSecond = registry.Count > 0;
        foreach (var (setting, value) in _shared)
        {
            if (!isSecond)
                registry[setting] = value!.DeepClone();
            else if (!JsonNode.DeepEquals(registry[setting], value))
                connector.Block($"{part}.converter", $"keys and values differ in what becomes schemaRegistry.{setting}. Check it");
        }

        registry[$"{part}s"] = encoding;
        registry[part == "key" ? "values" : "keys"] ??= "none";
        registry.Put($"{part}Subject", Subject());
        var nulls = _prefix + "ignore.default.for.nullables";
        if (part == "key")
            connector.Dismiss(nulls, "a primary key has no NULL");
        else if (connector.Flag(nulls, "debezium.replaceNullWithDefault") == true)
            sink.Child("debezium")["replaceNullWithDefault"] = false;
        if (encoding == "avro")
            connector.Dismiss(_prefix + "enhanced.avro.schema.support", "it is for Avro's enums and unions, which Debezium has none of");
    }

    private string? Subject()
    {
        var other = part == "key" ? "value" : "key";
        connector.Dismiss($"{_prefix}{other}.subject.name.strategy", $"this converter writes no {other}s");
        var key = $"{_prefix}{part}.subject.name.strategy";
        var strategy = connector.Map(key, Target);
        var subject = strategy?.Replace("io.confluent.kafka.serializers.subject.", "", StringComparison.Ordinal) switch
        {
            "TopicNameStrategy" => "topic",
            "RecordNameStrategy" => "record",
            "TopicRecordNameStrategy" => "topicRecord",
            _ => null,
        };
        if (strategy is not null && subject is null)
            connector.Block(key, $"cdc has Confluent's strategies by topic, record or both. Set schemaRegistry.{part}Subject");
        return subject;
    }

    private void ReadAddress()
    {
        var key = _prefix + "schema.registry.url";
        connector.Account(key, Target);
        if (connector.Peek(key) is not { } urls)
        {
            connector.Block($"{part}.converter", "it has no schema.registry.url. Set schemaRegistry.url");
            return;
        }

        if (UserInfo().Match(urls) is { Success: true } user)
            SetUser(user.Groups["user"].Value, key);
        _shared["url"] = References.Convert(UserInfo().Replace(urls, ""), connector.Note);
    }

    private void ReadCredentials()
    {
        // The client takes its settings with and without a prefix of its own.
        foreach (var prefix in (string[])[_prefix, _prefix + "schema.registry."])
        {
            connector.Choice(prefix + "basic.auth.credentials.source", Target, "USER_INFO", "URL");
            connector.Choice(prefix + "bearer.auth.credentials.source", Target, "STATIC_TOKEN");
            _shared.Put("bearerToken", connector.Secret(prefix + "bearer.auth.token", Target, "SCHEMA_REGISTRY_TOKEN"));
            var key = prefix + "basic.auth.user.info";
            connector.Account(key, Target);
            if (connector.Peek(key) is { } info)
                SetUser(info, key);
        }
    }

    private void SetUser(string info, string key)
    {
        if (UserAndPassword().Match(info) is { Success: true } pair)
        {
            _shared["username"] = References.Convert(pair.Groups["user"].Value, connector.Note);
            _shared["password"] = connector.Hide(pair.Groups["password"].Value, key, Password);
            return;
        }

        _shared["username"] = "${SCHEMA_REGISTRY_USERNAME}";
        _shared["password"] = $"${{{Password}}}";
        connector.Note($"The registry's user and password are in one value. Set the variables SCHEMA_REGISTRY_USERNAME and {Password}.");
    }

    private void ReadTls()
    {
        var ssl = _prefix + "schema.registry.ssl.";
        if (connector.Peek(ssl + "truststore.type") == "PEM")
        {
            connector.Account(ssl + "truststore.type", Target);
            _shared.Put("caCertificate", connector.Text(ssl + "truststore.location", Target));
        }

        if (connector.Peek(ssl + "keystore.type") == "PKCS12")
        {
            connector.Account(ssl + "keystore.type", Target);
            connector.Dismiss(ssl + "key.password", "a PKCS12 file has one password");
            _shared.Put("clientCertificate", connector.Text(ssl + "keystore.location", Target));
            _shared.Put("clientCertificatePassword", connector.Secret(ssl + "keystore.password", Target, "SCHEMA_REGISTRY_KEY_PASSWORD"));
        }

        foreach (var key in connector.KeysUnder(ssl).Where(key => !connector.IsAccountedFor(key)))
            connector.Block(key, "cdc reads no Java key store. Set schemaRegistry.caCertificate (PEM) and clientCertificate (PKCS12)");
    }

    [GeneratedRegex("(?<=://)(?<user>((?!://).)*)@")]
    private static partial Regex UserInfo();

    [GeneratedRegex(@"^(?<user>(?>\$\{[^}]*\}|[^:])*):(?<password>.*)\z", RegexOptions.Singleline)]
    private static partial Regex UserAndPassword();
}
