using CdcService.Replication;

namespace CdcService.Plugins;

/// <summary>A plugin that has been checked. None of its code runs until a sink of its type is configured.</summary>
internal sealed record LoadedPlugin(string Id, string Version, string Description, string Path, Type Type)
{
    /// <summary>What stands for the <see cref="Path"/> of a type that comes with cdc.</summary>
    public const string BuiltInPath = "built in";

    public bool IsBuiltIn => Path == BuiltInPath;

    public SinkRegistration Register(SinkSetup setup)
    {
        try
        {
            var plugin = (ISinkPlugin)Activator.CreateInstance(Type)!;
            var sink = plugin.Register(setup);
            if (sink.Name != setup.Name)
                throw new InvalidOperationException("It does not register the sink under the name that it is given.");
            return sink;
        }
        catch (Exception e) when (e is not CdcException)
        {
            throw new CdcException(CdcErrorKind.Configuration, $"The plugin {Id} failed: {e.GetBaseException().Message}", e);
        }
    }
}
