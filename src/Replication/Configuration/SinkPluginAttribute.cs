namespace CdcService.Replication;

/// <summary>Declares an assembly's <see cref="ISinkPlugin"/>. It is read before any of the assembly's code runs.</summary>
/// <param name="type">The class that implements <see cref="ISinkPlugin"/>.</param>
/// <param name="id">What a sink's <c>type</c> is set to.</param>
/// <param name="version">The plugin's own version. If it is empty, the version of the assembly is used.</param>
/// <param name="description">One line, for <c>cdc plugins</c>.</param>
/// <param name="apiVersion">Pass <see cref="CurrentApiVersion"/>.</param>
[AttributeUsage(AttributeTargets.Assembly, AllowMultiple = true)]
public sealed class SinkPluginAttribute(Type type, string id, string version, string description, int apiVersion) : Attribute
{
    /// <summary>
    /// The version of this library's plugin API. The compiler copies the constant into the plugin, so the plugin records the version
    /// that it was built for.
    /// </summary>
    public const int CurrentApiVersion = 1;

    /// <summary>The class that implements <see cref="ISinkPlugin"/>.</summary>
    public Type Type => type;

    /// <summary>What a sink's <c>type</c> is set to.</summary>
    public string Id => id;

    /// <summary>The plugin's own version.</summary>
    public string Version => version;

    /// <summary>One line, for <c>cdc plugins</c>.</summary>
    public string Description => description;

    /// <summary>The version of the plugin API that the plugin was built for.</summary>
    public int ApiVersion => apiVersion;
}
