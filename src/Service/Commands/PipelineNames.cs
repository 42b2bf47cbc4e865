using System.Security.Cryptography;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Replication.Ownership;

namespace CdcService.Commands;

/// <summary>The names that <c>cdc init</c> gives a pipeline, so that it meets no other.</summary>
/// <param name="Pipeline">Null to keep a pipeline without a name so.</param>
/// <param name="Slot">The slot.</param>
/// <param name="Publication">The publication.</param>
/// <param name="StateDirectory">The state's directory.</param>
/// <param name="AreChecked">Whether the server was asked.</param>
internal sealed record PipelineNames(string? Pipeline, string Slot, string Publication, string StateDirectory, bool AreChecked = true)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    /// <summary>A second pipeline in one folder needs its own file as well.</summary>
    public string File => StateDirectory == ".cdc" ? "changes.jsonl" : $"changes_{Slot}.jsonl";

    /// <param name="path">The configuration file. If it is there, its pipeline is the one that is meant.</param>
    /// <param name="connection">Null if there is none to ask.</param>
    public static async Task<PipelineNames> ChooseAsync(string path, string? connection)
    {
        var folder = Path.GetDirectoryName(Path.GetFullPath(path))!;
        if (Of(path) is { } replaced && Directory.Exists(Path.Combine(folder, replaced.StateDirectory)))
            return replaced;

        var neighbours = (Directory.Exists(folder) ? Directory.GetFiles(folder, "*.json") : []).Where(other => other != Path.GetFullPath(path)).Select(Of).OfType<PipelineNames>().ToList();
        var free = await AskAsync(connection, IsTakenHere);
        var slot = free ?? Enumerable.Range(1, neighbours.Count + 1).Select(FreeNames.NameOf).First(name => !IsTakenHere(name));
        var isFirstHere = neighbours.Count == 0 && !Directory.Exists(Path.Combine(folder, ".cdc"));
        var stem = string.Concat(Path.GetFileName(folder).Where(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_').Take(40));
        return new PipelineNames($"{(stem.Length > 0 ? stem : "cdc")}-{RandomNumberGenerator.GetHexString(6, lowercase: true)}", slot, slot, isFirstHere || slot == "cdc" ? ".cdc" : $".{slot}", free is not null);

        bool IsTakenHere(string name) => neighbours.Exists(other => other.Slot == name);
    }

    /// <summary>Null for a file that is no configuration.</summary>
    private static PipelineNames? Of(string path)
    {
        try
        {
            var root = ConfigFile.Open(path, []).Root;
            var source = root.Section("source");
            if (!source.IsPresent)
                return null;

            // Only these are read, since the others may run commands for their secrets.
            return new PipelineNames(
                root.Text("name", meaning: ""),
                source.Text("slot", meaning: "", "cdc"),
                source.Text("publication", meaning: "", "cdc"),
                root.Section("state").Text("directory", meaning: "", ".cdc"));
        }
        catch (CdcException)
        {
            return null;
        }
    }

    private static async Task<string?> AskAsync(string? connection, Func<string, bool> isTakenHere)
    {
        try
        {
            return connection is null ? null : await FreeNames.FindAsync(connection, isTakenHere, CancellationToken.None).WaitAsync(Patience);
        }
        catch (Exception e) when (ErrorPolicy.Explain(e) is not null)
        {
            return null;
        }
    }
}
