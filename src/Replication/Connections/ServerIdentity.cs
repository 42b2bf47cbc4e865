namespace CdcService.Replication.Connections;

/// <summary>Which log a server writes: IDENTIFY_SYSTEM, with TIMELINE_HISTORY.</summary>
/// <param name="SystemId">The same for a cluster, its standbys and its backups.</param>
/// <param name="Timeline">The current timeline.</param>
/// <param name="WalEnd">How far the log is flushed.</param>
/// <param name="Forks">For each earlier timeline, where this history left it.</param>
internal sealed record ServerIdentity(string SystemId, uint Timeline, Lsn WalEnd, IReadOnlyDictionary<uint, Lsn> Forks)
{
    /// <summary>Each line of a history file is a timeline, an LSN and a reason, with tabs between.</summary>
    public static Dictionary<uint, Lsn> ParseHistory(string file)
    {
        var forks = new Dictionary<uint, Lsn>();
        foreach (var line in file.Split('\n', StringSplitOptions.TrimEntries))
        {
            if (line.Split('\t') is [var first, var lsn, ..] && uint.TryParse(first, out var timeline))
                forks[timeline] = Lsn.Parse(lsn);
        }

        return forks;
    }
}
