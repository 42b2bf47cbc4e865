namespace CdcService.Replication;

/// <summary>Declares an assembly's <see cref="ISinkPlugin"/>. It is read before any of the assembly's code runs.</summary>
/// <param name="type">The class.</param>
/// <param name="id">What a sink's <c>type</c> is set to.</param>
/// <param name="version">The plugin's own version. Empty takes that of its assembly.</param>
/// <param name="description">One line, for <c>cdc plugins</c>.</param>
/// <param name="apiVersion">Pass <see cref="CurrentApiVersion"/>.</param>
[AttributeUsage(AttributeTargets.Assembly, AllowMultiple = true)]
public sealed class SinkPluginAttribute(Type type, string id, string version, string description, int apiVersion) : Attribute
{
    /// <summary>The plugin API of this library. The compiler copies it into the plugin.</summary>
    public const int CurrentApiVersion = 1;

    /// <summary>The class.</summary>
    public Type Type => type;

    /// <summary>What a sink's <c>type</c> is set to.</summary>
    public string Id => id;

    /// <summary>The plugin's own version.</summary>
    public string Version => version;

    /// <summary>One line, for <c>cdc plugins</c>.</summary>
    public string Description => description;

    /// <summary>The plugin API that it was built for.</summary>
    public int ApiVersion => apiVersion;
}
