using Microsoft.Extensions.Logging;

namespace CdcService.Replication;

/// <summary>One entry of <c>sinks</c>, as a plugin sees it.</summary>
public sealed class SinkSetup
{
    private readonly Func<string, string?> _setting;

    internal SinkSetup(string name, string directory, ChangeFormat format, ILogger logger, Func<string, string?> setting) =>
        (Name, Directory, Format, Logger, _setting) = (name, directory, format, logger, setting);

    /// <summary>The name to register the sink under.</summary>
    public string Name { get; }

    /// <summary>Where relative paths start.</summary>
    public string Directory { get; }

    /// <summary>The format that the entry asks for. Pass it to <see cref="Change.Encode"/>.</summary>
    public ChangeFormat Format { get; }

    /// <summary>The service's log. Keep row data and secrets out of it.</summary>
    public ILogger Logger { get; }

    /// <summary>
    /// A key of the entry, or null. A key that <see cref="ISinkPlugin.Register"/> does not ask for is reported as unknown. Asking
    /// again when the sink is opened reads a secret anew.
    /// </summary>
    public string? Setting(string key) => _setting(key);
}
