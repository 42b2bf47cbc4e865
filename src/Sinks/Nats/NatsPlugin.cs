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
            Url = settings.RequiredText("url", "The servers, with commas between them. tls:// requires TLS.", "nats://localhost:4222"),
            Format = setup.Format,
        };
        options.Stream = settings.Text("stream", "The stream. Nothing else may publish to it.", options.Stream);
        options.Subject = settings.Text("subject", "A table's subject, with {schema} and {table}.", options.Subject);
        options.MessageSubject = settings.Text(
            "messageSubject", "The subject of logical messages. The default is the fixed start of subject, and then messages.");
        options.Create = settings.Flag("create", "Whether a missing stream is created.", options.Create);
        options.Replicas = settings.Number("replicas", "How many servers keep a new stream.", options.Replicas, least: 1, most: 5).Value;
        options.MaxAge = settings.Duration("maxAge", "How long a new stream keeps an event. Zero is for ever.", options.MaxAge);
        options.MaxSize = settings.Size("maxSize", "How much a new stream keeps. Zero is no limit.", options.MaxSize);
        options.Refill = settings.Flag("refill", "Whether a stream that has lost events is sent every row again. If not, the sink stops.");
        options.Domain = settings.Text("domain", "The JetStream domain, for a stream behind a leaf node.");
        options.Username = settings.Text("username", "The user, in place of the URL's.");
        options.Password = settings.Text("password", "That user's password.");
        options.Token = settings.Text("token", "A token to log in with.");
        options.NkeySeed = settings.Text("nkeySeed", "The seed of a user's NKey.");
        options.CredentialsFile = settings.FullPath("credentialsFile", "A .creds file, with a user's JWT and seed.");
        options.CaCertificate = settings.FullPath("caCertificate", "A PEM file with the authorities to trust instead of the system's.");
        options.ClientCertificate = settings.FullPath("clientCertificate", "A PEM file with the client's certificate.");
        options.ClientKey = settings.FullPath("clientKey", "A PEM file with its key, if the certificate's file does not have it.");
        options.Timeout = settings.Duration("timeout", "How long one request may take.", options.Timeout);
        return options;
    }
}
