using System.Security.Cryptography;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;

namespace CdcService.Plugins;

/// <summary>The SHA-256 of every file that plugins may have, in the format of <c>sha256sum</c>.</summary>
internal sealed partial class Checksums
{
    private readonly Dictionary<string, string> _hashes = [];
    private readonly string _path;

    /// <summary>
    /// Checks the whole directory. A name in the list is relative to that directory, or else to the directory of the list itself.
    /// </summary>
    public Checksums(string path, string directory)
    {
        _path = path;
        var lines = TextFile.Read(path).Split('\n').Select(line => line.TrimEnd('\r'));
        foreach (var (index, line) in lines.Index())
        {
            if (line.Trim() is "" or ['#', ..])
                continue;
            if (Line().Match(line) is not { Success: true } entry)
                throw Refused($"Line {index + 1} of {path} is not a SHA-256 and a file's name");
            var name = entry.Groups["name"].Value;
            string[] candidates = [Path.GetFullPath(name, directory), Path.GetFullPath(name, Path.GetDirectoryName(path)!)];
            var file = Array.Find(candidates, File.Exists) ?? throw Refused($"{name} is listed in {path}, and is missing");
            _hashes[file] = entry.Groups["hash"].Value;
        }

        var everything = new EnumerationOptions { RecurseSubdirectories = true, AttributesToSkip = 0, IgnoreInaccessible = false };
        foreach (var file in Directory.EnumerateFiles(directory, "*", everything).Where(file => file != path))
            Read(file);
    }

    /// <summary>
    /// Reads a file and checks its hash. Code is loaded from the very bytes that were hashed, so that a file cannot be swapped in
    /// between.
    /// </summary>
    public byte[] Read(string file)
    {
        var listed = _hashes.GetValueOrDefault(Path.GetFullPath(file)) ?? throw Refused($"{file} is not listed in {_path}");
        var bytes = File.ReadAllBytes(file);
        var actual = Convert.ToHexString(SHA256.HashData(bytes));
        if (!actual.Equals(listed, StringComparison.OrdinalIgnoreCase))
            throw Refused($"{file} has changed: it does not match its checksum in {_path}");
        return bytes;
    }

    private static CdcException Refused(string cause) => new(
        CdcErrorKind.Configuration,
        $"{cause}, so the plugins are refused. Restore it or, if you trust the files, list them anew in the plugin directory: "
        + "find . -type f ! -name SHA256SUMS -exec sha256sum {} + > SHA256SUMS");

    [GeneratedRegex(@"^(?<hash>[0-9a-fA-F]{64}) [ *]?(?<name>[^\0]+)$")]
    private static partial Regex Line();
}
