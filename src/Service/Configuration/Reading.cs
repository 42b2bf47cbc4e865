using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Configuration;

/// <summary>The state that all sections of one configuration share while it is read.</summary>
/// <param name="directory">The directory at which relative paths start.</param>
internal sealed class Reading(string directory)
{
    public string Directory => directory;

    public List<string> Problems { get; } = [];

    /// <summary>
    /// Whether the configuration has been loaded. From then on, a setting is read again only to refresh its secrets, and any
    /// task may do so. A secret that cannot be read then keeps its last value.
    /// </summary>
    public bool IsOver { get; set; }

    /// <summary>
    /// Whether a list of objects that is left out gets one empty entry, so that the settings of its entries are declared too.
    /// This serves to generate the JSON Schema and the manual's tables.
    /// </summary>
    public bool DeclaresAll { get; set; }

    /// <summary>If this is set, the reading runs no secret command and asks no server.</summary>
    public OfflineReading? Offline { get; set; }

    /// <summary>The logger that gets a notice when a secret cannot be read again.</summary>
    public ILogger Logger { get; set; } = NullLogger.Instance;

    /// <summary>
    /// The output of each secret command. While the configuration is being loaded, a command runs only once, however often its
    /// setting is read.
    /// </summary>
    public Dictionary<string, string> Outputs { get; } = [];

    /// <summary>Makes a path absolute. It starts at <see cref="Directory"/>, or after <c>~</c> at the home folder.</summary>
    public string PathOf(string given)
    {
        var startsAtHome = given is "~" or ['~', '/', ..] || (OperatingSystem.IsWindows() && given is ['~', '\\', ..]);
        if (!startsAtHome)
            return Path.GetFullPath(given, directory);

        var home = Environment.GetFolderPath(Environment.SpecialFolder.UserProfile, Environment.SpecialFolderOption.DoNotVerify);
        return Path.GetFullPath(home + given[1..]);
    }
}
