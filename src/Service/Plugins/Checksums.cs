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

    /// <summary>Checks the whole directory. A name in the list starts at the directory, or else at the list itself.</summary>
    public Checksums(string path, string directory)
    {
        _path = path;
        foreach (var (index, line) in TextFile.Read(path).Split('\n').Select(line => line.TrimEnd('\r')).Index().Where(line => line.Item.Trim() is not ("" or ['#', ..])))
        {
            if (Line().Match(line) is not { Success: true } entry)
                throw Refused($"Line {index + 1} of {path} is not a SHA-256 and a file's name");
            var file = Array.Find([Path.GetFullPath(entry.Groups["name"].Value, directory), Path.GetFullPath(entry.Groups["name"].Value, Path.GetDirectoryName(path)!)], File.Exists);
            _hashes[file ?? throw Refused($"{entry.Groups["name"]} is listed in {path}, and is missing")] = entry.Groups["hash"].Value;
        }

        foreach (var file in Directory.EnumerateFiles(directory, "*", new EnumerationOptions { RecurseSubdirectories = true, AttributesToSkip = 0, IgnoreInaccessible = false }).Where(file => file != path))
            Read(file);
    }

    /// <summary>Code is loaded from the very bytes that were hashed, so that a file cannot be swapped in between.</summary>
    public byte[] Read(string file)
    {
        var listed = _hashes.GetValueOrDefault(Path.GetFullPath(file)) ?? throw Refused($"{file} is not listed in {_path}");
        var bytes = File.ReadAllBytes(file);
        return Convert.ToHexString(SHA256.HashData(bytes)).Equals(listed, StringComparison.OrdinalIgnoreCase) ? bytes : throw Refused($"{file} has changed: it does not match its checksum in {_path}");
    }

    private static CdcException Refused(string cause) => new(
        CdcErrorKind.Configuration, $"{cause}, so the plugins are refused. Restore it or, if you trust the files, list them anew in the plugin directory: find . -type f ! -name SHA256SUMS -exec sha256sum {{}} + > SHA256SUMS");

    [GeneratedRegex(@"^(?<hash>[0-9a-fA-F]{64}) [ *]?(?<name>[^\0]+)$")]
    private static partial Regex Line();
}
