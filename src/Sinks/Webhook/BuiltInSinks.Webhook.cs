using CdcService.Replication;
using CdcService.Sinks.Webhook;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>POSTs events as JSON arrays, one request at a time. Any 2xx answer acknowledges them.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Webhook(string name, WebhookSinkOptions options)
    {
        WebhookSink.Validate(options);
        return WebhookSink.Register(name, () => options);
    }
}
