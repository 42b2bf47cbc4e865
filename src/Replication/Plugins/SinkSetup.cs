using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>One entry of <c>sinks</c>, as a plugin sees it.</summary>
/// <param name="name">The sink's name.</param>
/// <param name="directory">The configuration file's.</param>
/// <param name="format">The configured format.</param>
/// <param name="logger">The service's log.</param>
/// <param name="setting">Reads a key of the entry.</param>
public sealed class SinkSetup(string name, string directory, ChangeFormat format, ILogger logger, Func<string, string?> setting)
{
    /// <summary>The name to register the sink under.</summary>
    public string Name => name;

    /// <summary>Where relative paths start.</summary>
    public string Directory => directory;

    /// <summary>The format that the entry asks for. Pass it to <see cref="Change.Encode"/>.</summary>
    public ChangeFormat Format => format;

    /// <summary>The service's log. Keep row data and secrets out of it.</summary>
    public ILogger Logger => logger;

    /// <summary>
    /// A key of the entry, or null. A key that <see cref="ISinkPlugin.Register"/> does not ask for is reported as unknown. Asking
    /// again when the sink is opened reads a secret anew.
    /// </summary>
    public string? Setting(string key) => setting(key);
}
