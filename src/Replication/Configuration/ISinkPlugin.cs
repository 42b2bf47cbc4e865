namespace CdcService.Replication;

/// <summary>A type of sink that <c>cdc</c> loads from its plugin directory. <see cref="SinkPluginAttribute"/> declares it, and it needs a constructor without parameters.</summary>
public interface ISinkPlugin
{
    /// <summary>Reads one sink's settings. It is called for every command, so it must open nothing: that is for the registration's function.</summary>
    /// <exception cref="CdcException">The settings are wrong.</exception>
    SinkRegistration Register(SinkSetup setup);
}
