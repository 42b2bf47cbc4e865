using System.Text.Json.Nodes;
using System.Text.RegularExpressions;
using CdcService.Configuration;

namespace CdcService.Import;

/// <summary>Imports the brokers, the delivery guarantee, and the Java producer's properties as librdkafka's.</summary>
internal static partial class ProducerImport
{
    private const string Producer = "producer.override.";
    private const string Target = "the sink's properties";

    // These properties have the same names and meanings in both clients.
    private static readonly string[] SameName =
    [
        "security.protocol", "sasl.mechanism", "sasl.kerberos.service.name", "compression.type", "linger.ms", "client.id", "client.rack",
        "batch.size", "request.timeout.ms", "transaction.timeout.ms", "connections.max.idle.ms", "client.dns.lookup",
        "metadata.max.age.ms",
    ];

    public static void Apply(Connector connector, string? brokers, JsonObject sink)
    {
        const string Brokers = "the sink's bootstrapServers";
        var ofWorker = connector.Text("bootstrap.servers", Brokers);
        var named = connector.Text(Producer + "bootstrap.servers", Brokers) ?? ofWorker;
        if ((brokers ?? named) is null)
            connector.Guess("The brokers are at localhost:9092. Add --bootstrap-servers HOSTS or --worker FILE.");
        if (named is null && connector.Peek(Producer + "security.protocol") is null)
            connector.Guess("Kafka needs no TLS or login. Otherwise add --worker FILE, or set the sink's properties.");
        sink["bootstrapServers"] = brokers is null ? named ?? "localhost:9092" : Placeholders.Escape(brokers);
        connector.Choice("debezium.sink.type", "the sink's type", "kafka");

        var isRequired = connector.Choice("exactly.once.support", "the sink's delivery", "requested", "required") == "required";
        var support = connector.Choice("exactly.once.source.support", "the sink's delivery", "disabled", "preparing", "enabled");
        if (isRequired || support == "enabled")
            sink["delivery"] = "exactlyOnce";

        var properties = new JsonObject();
        foreach (var name in SameName)
            properties.Put(name, connector.Text(Producer + name, Target));
        properties.Put("message.max.bytes", connector.Text(Producer + "max.request.size", Target));
        if (UsesMskIam(connector))
        {
            sink["mskIam"] = true;
            properties.Remove("sasl.mechanism");
        }
        else
        {
            Login(connector, properties);
        }

        Tls(connector, properties);
        sink.Put("properties", properties);
    }

    private static bool UsesMskIam(Connector connector)
    {
        const string Jaas = Producer + "sasl.jaas.config";
        if (connector.Peek(Producer + "sasl.mechanism") != "AWS_MSK_IAM")
            return false;
        foreach (var name in (string[])["mechanism", "jaas.config", "client.callback.handler.class"])
            connector.Account($"{Producer}sasl.{name}", "the sink's mskIam");
        if (JaasOption().IsMatch(connector.Peek(Jaas) ?? ""))
            connector.Block(Jaas, "cdc takes its AWS credentials from the environment. Set AWS_PROFILE or the role there");
        return true;
    }

    private static void Login(Connector connector, JsonObject properties)
    {
        const string Jaas = Producer + "sasl.jaas.config";
        const string Mechanism = Producer + "sasl.mechanism";
        if (connector.Peek(Mechanism) is "OAUTHBEARER" or "GSSAPI")
        {
            connector.Block(Mechanism, "its login is Java code. Set the sink's login as the manual's page on Kafka says");
            properties.Remove("sasl.mechanism");
            foreach (var key in connector.KeysUnder(Producer + "sasl.").Where(key => !connector.IsAccountedFor(key)))
                connector.Dismiss(key, "its mechanism is unsettled");
            return;
        }

        connector.Account(Jaas, Target);
        if (connector.Peek(Jaas) is not { } jaas)
            return;
        var options = JaasOption().Matches(jaas).ToLookup(option => option.Groups["name"].Value, option => option.Groups["value"].Value);
        if (options["username"].FirstOrDefault() is { } user)
        {
            properties["sasl.username"] = References.Convert(user, connector.Note);
            properties["sasl.password"] = connector.Hide(options["password"].FirstOrDefault() ?? "", Jaas, "KAFKA_PASSWORD");
        }
        else if (References.IsOne(jaas))
        {
            properties["sasl.username"] = "${KAFKA_USERNAME}";
            properties["sasl.password"] = "${KAFKA_PASSWORD}";
            connector.Note("Kafka's user and password are in one reference. Set the variables KAFKA_USERNAME and KAFKA_PASSWORD.");
        }
        else
        {
            connector.Block(Jaas, $"it has no user name. Set the login in {Target}");
        }
    }

    private static void Tls(Connector connector, JsonObject properties)
    {
        const string Ssl = Producer + "ssl.";
        const string Identification = Ssl + "endpoint.identification.algorithm";
        if (connector.Has(Identification))
            properties["ssl.endpoint.identification.algorithm"] = connector.Choice(Identification, Target, "https") ?? "none";
        if (IsType("truststore", "PEM"))
        {
            properties.Put("ssl.ca.location", connector.Text(Ssl + "truststore.location", Target));
            properties.Put("ssl.ca.pem", connector.Secret(Ssl + "truststore.certificates", Target, "KAFKA_CA"));
        }

        if (IsType("keystore", "PEM"))
        {
            properties.Put("ssl.certificate.location", connector.Text(Ssl + "keystore.location", Target));
            properties.Put("ssl.key.location", connector.Text(Ssl + "keystore.location", Target));
            properties.Put("ssl.certificate.pem", connector.Secret(Ssl + "keystore.certificate.chain", Target, "KAFKA_CERTIFICATE"));
            properties.Put("ssl.key.pem", connector.Secret(Ssl + "keystore.key", Target, "KAFKA_KEY"));
            properties.Put("ssl.key.password", connector.Secret(Ssl + "key.password", Target, "KAFKA_KEY_PASSWORD"));
        }
        else if (IsType("keystore", "PKCS12"))
        {
            properties.Put("ssl.keystore.location", connector.Text(Ssl + "keystore.location", Target));
            properties.Put("ssl.keystore.password", connector.Secret(Ssl + "keystore.password", Target, "KAFKA_KEY_PASSWORD"));
            connector.Dismiss(Ssl + "key.password", "a PKCS12 file has one password");
        }

        connector.Dismiss(Ssl + "protocol", "the newest version that both sides have is used");
        connector.Dismiss(Ssl + "enabled.protocols", "the newest version that both sides have is used");
        foreach (var key in connector.KeysUnder(Ssl).Where(key => !connector.IsAccountedFor(key)))
            connector.Block(key, $"cdc reads no Java key store. Set ssl.ca.location and the like to PEM files, in {Target}");

        bool IsType(string store, string type)
        {
            var key = $"{Ssl}{store}.type";
            var isType = type.Equals(connector.Peek(key), StringComparison.OrdinalIgnoreCase);
            if (isType)
                connector.Account(key, Target);
            return isType;
        }
    }

    [GeneratedRegex("""(?<name>\w+)\s*=\s*("(?<value>([^"\\]|\\.)*)"|'(?<value>[^']*)'|(?<value>[^\s;]+))""")]
    private static partial Regex JaasOption();
}
