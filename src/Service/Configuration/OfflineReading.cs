namespace CdcService.Configuration;

/// <summary>The state of a reading that runs no secret command and asks no server, so that some values stay unknown.</summary>
/// <param name="usesStandIns">Whether a made-up text takes the place of an unknown value. Otherwise the setting counts as left out.</param>
/// <param name="isStrict">Whether a variable that is not set, or a file that cannot be read, is a mistake.</param>
internal sealed class OfflineReading(bool usesStandIns, bool isStrict)
{
    private readonly Dictionary<string, string> _standIns = [];

    public bool UsesStandIns => usesStandIns;

    public bool IsStrict => isStrict;

    /// <summary>A sentence for each setting whose value is unknown, with its place and the reason.</summary>
    public List<string> Skipped { get; } = [];

    /// <summary>Returns the same text for the same reference. The text is valid as a name, as a long secret and as base64.</summary>
    public string StandInFor(string reference)
    {
        _standIns.TryAdd(reference, $"notchecked{_standIns.Count:D10}");
        return _standIns[reference];
    }
}
