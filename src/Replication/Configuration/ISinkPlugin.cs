namespace CdcService.Replication;

/// <summary>
/// A type of sink in <c>cdc.json</c>: one that is built in, or one from the plugin directory. <see cref="SinkPluginAttribute"/>
/// declares it, and it needs a constructor without parameters.
/// </summary>
public interface ISinkPlugin
{
    /// <summary>
    /// Reads one sink's settings. It is called for every command, so it must not open connections or files. Leave that to the
    /// function in the registration, which opens the sink.
    /// </summary>
    /// <exception cref="CdcException">The settings are wrong.</exception>
    SinkRegistration Register(SinkSetup setup);
}
