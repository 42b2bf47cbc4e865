using CdcService.Replication;
using CdcService.Sinks.Nats;

[assembly: SinkPlugin(typeof(NatsPlugin), "nats", version: "", "A NATS JetStream stream.", SinkPluginAttribute.CurrentApiVersion)]

namespace CdcService.Sinks.Nats;

internal sealed class NatsPlugin : ISinkPlugin
{
    public SinkRegistration Register(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = Read(setup);
        settings.Suggest("token", "\"${NATS_TOKEN}\"", asComment: true);

        // A missing url has been reported already.
        foreach (var (key, problem) in options.Problems().Where(found => found.Key != "url" || settings.Has("url")))
            settings.Problem(key, problem);
        if (NatsUrls.Parse(options.Url) is { } servers && !setup.TryClaim($"nats {servers} {options.Domain} {options.Stream}"))
            settings.Problem("stream", "is another sink's too. Give each its own stream and subject");
        return NatsSink.Register(setup.Name, options, () => Read(setup));
    }

    private static NatsSinkOptions Read(SinkSetup setup)
    {
        var settings = setup.Settings;
        var options = new NatsSinkOptions
        {
            Url = settings.RequiredText(
                "url", "The NATS servers' URLs, separated by commas. A tls:// URL requires TLS.", "nats://localhost:4222"),
            Format = setup.Format,
        };
        options.Stream = settings.Text("stream", "The name of the JetStream stream. Nothing else may publish to it.", options.Stream);
        options.Subject = settings.Text(
            "subject", "The subject of each table's events. cdc fills in {schema} and {table}.", options.Subject);
        options.MessageSubject = settings.Text(
            "messageSubject",
            "The subject of logical messages. The default is the fixed first part of subject plus messages, such as cdc.messages.");
        options.Create = settings.Flag("create", "Whether cdc creates the stream if it does not exist.", options.Create);
        options.Replicas = settings.Number(
            "replicas", "The number of replicas of a stream that cdc creates.", options.Replicas, least: 1, most: 5).Value;
        options.MaxAge = settings.Duration(
            "maxAge", "How long a stream that cdc creates keeps an event. 0 means no limit.", options.MaxAge);
        options.MaxSize = settings.Size("maxSize", "The maximum size of a stream that cdc creates. 0 means no limit.", options.MaxSize);
        options.Refill = settings.Flag(
            "refill", "Whether cdc sends every row again if the stream has lost events. Otherwise the sink stops.");
        options.Domain = settings.Text("domain", "The JetStream domain, for a stream behind a leaf node.");
        options.Username = settings.Text("username", "The user to log in as. It overrides a user in the URL.");
        options.Password = settings.Text("password", "The password that goes with username.");
        options.Token = settings.Text("token", "A token to log in with.");
        options.NkeySeed = settings.Text("nkeySeed", "The seed of a user's NKey.");
        options.CredentialsFile = settings.FullPath("credentialsFile", "A .creds file, with a user's JWT and seed.");
        options.CaCertificate = settings.FullPath(
            "caCertificate", "A PEM file with the CA certificates to trust in place of the system's.");
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PEM file with the client's certificate.");
        options.ClientKey = settings.FullPath(
            "clientKey", "A PEM file with the client's private key, if the clientCertificate file does not have it.");
        options.Timeout = settings.Duration("timeout", "How long one request may take.", options.Timeout);
        return options;
    }
}
