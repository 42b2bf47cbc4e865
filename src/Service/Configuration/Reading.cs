using Microsoft.Extensions.Logging;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Configuration;

/// <summary>What all sections of one configuration share.</summary>
/// <param name="directory">Where relative paths start.</param>
internal sealed class Reading(string directory)
{
    public string Directory => directory;

    public List<string> Problems { get; } = [];

    /// <summary>From then on a setting is read again only for its secrets, from any task, and one that cannot be keeps its last value.</summary>
    public bool IsOver { get; set; }

    /// <summary>Whether an empty list of objects is given one entry, so that the settings of its entries are declared too.</summary>
    public bool DeclaresAll { get; set; }

    /// <summary>Is told when a secret cannot be read again.</summary>
    public ILogger Logger { get; set; } = NullLogger.Instance;

    /// <summary>What each command printed. Until the reading is over, a command is run only once, however often its setting is asked for.</summary>
    public Dictionary<string, string> Outputs { get; } = [];

    public string PathOf(string given) => given is "~" or ['~', '/', ..]
        ? Path.GetFullPath(Environment.GetFolderPath(Environment.SpecialFolder.UserProfile, Environment.SpecialFolderOption.DoNotVerify) + given[1..])
        : Path.GetFullPath(given, directory);
}
