using CdcService.Replication;
using CdcService.Sinks.Notify;

namespace CdcService.Sinks;

public static partial class BuiltInSinks
{
    /// <summary>Sends each change to a LISTEN channel. PostgreSQL keeps none for a listener that is not connected.</summary>
    /// <exception cref="CdcException">The options are wrong.</exception>
    public static SinkRegistration Notify(string name, NotifySinkOptions options)
    {
        NotifySink.Validate(options);
        return NotifySink.Register(name, options, () => options.Connection);
    }
}
