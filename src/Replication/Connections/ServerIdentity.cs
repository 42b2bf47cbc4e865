namespace CdcService.Replication.Connections;

/// <summary>Identifies the WAL that a server writes, from the answers to IDENTIFY_SYSTEM and TIMELINE_HISTORY.</summary>
/// <param name="SystemId">The system identifier, which a cluster shares with its standbys and its backups.</param>
/// <param name="Timeline">The current timeline.</param>
/// <param name="WalEnd">How far the log is flushed.</param>
/// <param name="Forks">For each earlier timeline, the LSN at which this server's history branched off it.</param>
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
