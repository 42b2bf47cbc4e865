using CdcService.Replication;
using Microsoft.Extensions.Logging.Abstractions;

namespace CdcService.Configuration;

/// <summary>Checks a configuration with the code that loads it, but runs no secret command and asks no server.</summary>
/// <param name="Skipped">A sentence for each setting that could not be checked.</param>
internal sealed record ConfigCheck(List<string> Skipped)
{
    /// <param name="file">The parsed configuration.</param>
    /// <param name="path">The file's name, for messages and for relative paths.</param>
    /// <param name="isStrict">Whether a variable that is not set, or a file that cannot be read, is a mistake.</param>
    /// <exception cref="CdcException">The configuration has mistakes.</exception>
    public static ConfigCheck Run(Node file, string path, bool isStrict = false)
    {
        var offline = new OfflineReading(usesStandIns: true, isStrict);
        var reading = Read(file, path, offline);

        // A sink may object to a stand-in where it would take the real value. So the file is read again without stand-ins, and
        // only a mistake that both readings find is certain.
        if (offline.Skipped.Count > 0)
        {
            var second = Read(file, path, new OfflineReading(usesStandIns: false, isStrict));
            reading.Problems.RemoveAll(problem => !second.Problems.Contains(problem));
        }

        ConfigFile.Finish(reading);
        return new ConfigCheck(offline.Skipped);
    }

    private static Reading Read(Node file, string path, OfflineReading offline)
    {
        var (root, reading) = ConfigFile.Open(file, path);
        reading.Offline = offline;
        ConfigFile.ReadWhole(root, reading, path, NullLogger.Instance);
        return reading;
    }
}
