using System.Security.Cryptography;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Replication.Ownership;

namespace CdcService.Commands.Init;

/// <summary>The names that <c>cdc init</c> gives a pipeline, chosen so that they collide with no other pipeline's.</summary>
/// <param name="Pipeline">The pipeline's name. It is null if the file that is replaced had none, so that it stays unnamed.</param>
/// <param name="Slot">The name of the replication slot.</param>
/// <param name="Publication">The name of the publication.</param>
/// <param name="StateDirectory">The directory of the state.</param>
/// <param name="AreChecked">False if new names were chosen without an answer from the server, so they may be taken.</param>
internal sealed record PipelineNames(string? Pipeline, string Slot, string Publication, string StateDirectory, bool AreChecked = true)
{
    private static readonly TimeSpan Patience = TimeSpan.FromSeconds(5);

    /// <summary>Makes a sink's file name this pipeline's own. A second pipeline in one folder needs that, as well as a state.</summary>
    public string OwnPath(string name) =>
        StateDirectory == ".cdc" ? name : $"{Path.GetFileNameWithoutExtension(name)}_{Slot}{Path.GetExtension(name)}";

    /// <param name="path">The configuration file. If it exists and its pipeline has a state directory, its names are kept.</param>
    /// <param name="connection">The server to ask which names are free, or null if none is known.</param>
    public static async Task<PipelineNames> ChooseAsync(string path, string? connection)
    {
        var fullPath = Path.GetFullPath(path);
        var folder = Path.GetDirectoryName(fullPath)!;
        if (Of(path) is { } replaced && Directory.Exists(Path.Combine(folder, replaced.StateDirectory)))
            return replaced;

        // Another configuration in this folder may not have run yet, in which case the server does not know its slot.
        var files = Directory.Exists(folder) ? Directory.GetFiles(folder, "*.json") : [];
        var neighbours = files
            .Where(other => other != fullPath)
            .Select(Of)
            .OfType<PipelineNames>()
            .ToList();
        var free = await AskAsync(connection, IsTakenHere);
        var slot = free ?? FirstFreeHere();

        var isFirstHere = neighbours.Count == 0 && !Directory.Exists(Path.Combine(folder, ".cdc"));
        var stateDirectory = isFirstHere || slot == "cdc" ? ".cdc" : $".{slot}";
        return new PipelineNames(NewPipelineName(folder), slot, slot, stateDirectory, AreChecked: free is not null);

        bool IsTakenHere(string name) => neighbours.Exists(other => other.Slot == name);

        string FirstFreeHere() => Enumerable.Range(1, neighbours.Count + 1)
            .Select(FreeNames.NameOf)
            .First(name => !IsTakenHere(name));
    }

    /// <summary>Makes a name from the folder's name and six random hex digits.</summary>
    private static string NewPipelineName(string folder)
    {
        var characters = Path.GetFileName(folder)
            .Where(c => char.IsAsciiLetterOrDigit(c) || c is '-' or '_')
            .Take(40);
        var stem = string.Concat(characters);
        if (stem.Length == 0)
            stem = "cdc";
        return $"{stem}-{RandomNumberGenerator.GetHexString(6, lowercase: true)}";
    }

    /// <summary>Reads the names from a configuration file. Returns null if the file cannot be read or is not a configuration.</summary>
    private static PipelineNames? Of(string path)
    {
        try
        {
            var root = ConfigFile.Open(path, []).Root;
            var source = root.Section("source");
            if (!source.IsPresent)
                return null;

            // Only these settings are read, because reading the others could run the commands that fetch their secrets.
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

    /// <summary>Asks the server for a free name. Returns null if there is no connection, or the server gives no answer.</summary>
    private static async Task<string?> AskAsync(string? connection, Func<string, bool> isTakenHere)
    {
        if (connection is null)
            return null;
        try
        {
            return await FreeNames.FindAsync(connection, isTakenHere, CancellationToken.None).WaitAsync(Patience);
        }
        catch (Exception e) when (ErrorPolicy.Explain(e) is not null)
        {
            return null;
        }
    }
}
