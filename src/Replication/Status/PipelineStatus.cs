using CdcService.Replication.Connections;
using CdcService.Replication.Status;

namespace CdcService.Replication;

/// <summary>What a pipeline is doing.</summary>
public enum PipelinePhase
{
    /// <summary>It connects and checks its source.</summary>
    Starting,

    /// <summary>Another instance holds the state.</summary>
    Standby,

    /// <summary>It copies the tables, before the stream begins.</summary>
    Snapshot,

    /// <summary>It reads changes.</summary>
    Streaming,

    /// <summary>It has lost the source, and tries again.</summary>
    Reconnecting,

    /// <summary>It is not running.</summary>
    Stopped,
}

/// <summary>The database that a pipeline has connected to.</summary>
public sealed record DatabaseStatus
{
    private DatabaseStatus()
    {
    }

    /// <summary>The database's name.</summary>
    public string Name { get; internal init; } = "";

    /// <summary>The server's host and port.</summary>
    public string Address { get; internal init; } = "";

    // This takes a connection that has worked, because in a mistyped URL a part of the password can be read as a host or a name.
    internal static DatabaseStatus Of(SourceDatabase database) => new() { Name = database.Server.Database, Address = database.Address };
}

/// <summary>How a pipeline is doing. <c>/status</c> and <c>cdc status --json</c> have these fields.</summary>
public sealed record PipelineStatus
{
    internal PipelineStatus(IEnumerable<SinkStatus> sinks, BackfillOverview backfills, Trouble? pipelineError)
    {
        Sinks = [.. sinks.Select(backfills.Complete)];
        Snapshots = backfills.Copies;
        CopyProgress = backfills.Progress;
        BackfillsDue = backfills.Due;
        PipelineError = pipelineError;
        LastError = Sinks
            .Select(sink => sink.LastError)
            .Append(pipelineError)
            .MaxBy(error => error?.At);
    }

    /// <summary>What it is doing.</summary>
    public PipelinePhase State { get; internal init; }

    /// <summary>The verdict on all the other fields, with the reasons.</summary>
    public PipelineHealth Health { get => field ?? HealthRules.Judge(this); private init; }

    /// <summary>The source. Null until this instance has connected to it.</summary>
    public DatabaseStatus? Database { get; internal init; }

    /// <summary>Its slot's name.</summary>
    public string Slot { get; internal init; } = "";

    /// <summary>The end of the server's WAL.</summary>
    public Lsn? WalEnd { get; internal init; }

    /// <summary>The position that is confirmed to the server. Null without a slot.</summary>
    public Lsn? Confirmed { get; internal init; }

    /// <summary>The WAL that the server keeps for the slot.</summary>
    public long? RetainedWalBytes { get; internal init; }

    /// <summary>What that much WAL puts at risk. Null if nothing is at risk.</summary>
    public string? RetainedWalRisk { get; internal init; }

    /// <summary>The status of each sink.</summary>
    public IReadOnlyList<SinkStatus> Sinks { get; internal init; }

    /// <summary>The copies that are not finished.</summary>
    public IReadOnlyList<CopyStatus> Snapshots { get; internal init; }

    /// <summary>How far all the copies of tables together have come. Null if there are none.</summary>
    public CopyProgress? CopyProgress { get; }

    /// <summary>The tables for which an operator should ask for a backfill, each with advice on what to do.</summary>
    public IReadOnlyDictionary<string, string> BackfillsDue { get; internal init; }

    /// <summary>The <see cref="Gap"/> if there is one, and otherwise the latest error of the pipeline or a sink.</summary>
    public Trouble? LastError { get => Gap ?? field; private init; }

    /// <summary>A gap that keeps the pipeline from running.</summary>
    public Trouble? Gap { get; internal init; }

    /// <summary>What it has been waiting for, or trying again, for more than a few seconds.</summary>
    public IReadOnlyList<Trouble> Waits { get; internal init; } = [];

    /// <summary>How many bytes of WAL the slowest sink is behind.</summary>
    public long? LagBytes => Sinks.Max(sink => sink.LagBytes);

    /// <summary>How many seconds ago the slowest sink last had every change.</summary>
    public double? LagSeconds => Sinks.Max(sink => sink.LagSeconds);

    internal Trouble? PipelineError { get; }

    /// <summary>How long ago the source last answered the query for the end of its WAL, if that is asked each second.</summary>
    internal TimeSpan SourceSilence { get; init; }

    /// <summary>Cuts short each list that grows with the number of tables. The health is still that of the whole.</summary>
    internal PipelineStatus Limited(int most) => this with
    {
        Health = Health,
        Sinks = [.. Sinks.Select(sink => sink with { PassedOver = sink.PassedOver.Take(most).ToDictionary() })],
        Snapshots = [.. Snapshots.Take(most)],
        BackfillsDue = BackfillsDue.Take(most).ToDictionary(),
        Waits = [.. Waits.Take(most)],
    };
}
