namespace CdcService.Replication.Status;

/// <summary>Decides how well a pipeline is. The status page, <c>cdc status</c> and the metrics all show this one verdict.</summary>
internal static class HealthRules
{
    private const int MostWaits = 10;
    private const double LongLagSeconds = 60;
    private static readonly TimeSpan LongSilence = TimeSpan.FromSeconds(10);

    public static PipelineHealth Judge(PipelineStatus status)
    {
        List<HealthReason> reasons = [.. OfSource(status)];

        // Once the pipeline has stopped, a sink's state says only how the sink was doing then.
        if (status.State != PipelinePhase.Stopped)
            reasons.AddRange(status.Sinks.Select(sink => OfDelivery(sink, status.State)).OfType<HealthReason>());
        reasons.AddRange(status.Sinks.SelectMany(OfContents));
        reasons.AddRange(OfTables(status));

        // A lost connection and a stalled sink are waits too, and are not told twice.
        var told = reasons.Select(reason => reason.Message).ToHashSet();
        var waits = status.Waits.Where(wait => !told.Contains(wait.Message)).Take(MostWaits);
        reasons.AddRange(waits.Select(wait => Warning("waiting", wait.Message)));
        return new PipelineHealth(reasons);
    }

    private static IEnumerable<HealthReason> OfSource(PipelineStatus status)
    {
        if (status.Gap is { } gap)
            yield return Failing("gap", gap.Message);
        if (OfPhase(status) is { } phase)
            yield return phase;
        if (status.SourceSilence > LongSilence)
            yield return Warning("database silent", $"The database has not answered for {status.SourceSilence.TotalSeconds:0} seconds.");
        if (status.RetainedWalRisk is { } risk)
            yield return Warning("WAL piling up", $"The slot holds {status.RetainedWalBytes >> 20:N0} MB of WAL. {risk}.");
    }

    private static HealthReason? OfPhase(PipelineStatus status) => status.State switch
    {
        PipelinePhase.Starting => Busy("starting", "cdc is connecting to the database and checking it."),
        PipelinePhase.Standby => Busy("standby", "Another instance runs this pipeline. This instance takes over if that one stops."),
        PipelinePhase.Snapshot => Busy("snapshot", "cdc is copying the existing rows. Changes follow once that is done."),
        PipelinePhase.Reconnecting => Failing("disconnected", status.PipelineError?.Message ?? "cdc has lost its connection."),
        PipelinePhase.Stopped => Failing("not running", "No instance of cdc reads the slot."),
        _ => null,
    };

    /// <summary>Says why changes do not reach a sink in time. Returns null if they do.</summary>
    private static HealthReason? OfDelivery(SinkStatus sink, PipelinePhase phase)
    {
        var subject = SubjectOf(sink);
        var error = sink.LastError?.Message;
        return sink.State switch
        {
            SinkState.Stopped => Failing("sink stopped", $"{subject} has stopped. {error}"),
            SinkState.Retrying => Failing("sink down", $"{subject} is down: {error}"),
            SinkState.Stalled => Failing("sink stalled", $"{subject} is stalled. {error}"),
            SinkState.CatchingUp => Warning("catching up", $"{subject} was detached from the others, and is catching up."),
            _ when sink.IsUnknownToState => Failing(
                "sink not started", $"{subject} has never run. The slot's reader is another program, or a cdc that needs a restart."),
            _ when phase == PipelinePhase.Streaming && sink.IsOpening => Busy("opening", $"{subject} is connecting to its destination."),
            _ when phase == PipelinePhase.Streaming && sink.LagSeconds > LongLagSeconds =>
                Warning("behind", $"{subject} is {sink.LagSeconds:N0} seconds behind."),
            _ => null,
        };
    }

    /// <summary>Says what a sink's destination lacks, even if it takes changes.</summary>
    private static IEnumerable<HealthReason> OfContents(SinkStatus sink)
    {
        var subject = SubjectOf(sink);
        if (sink.HasUnreadableDeadLetters)
            yield return Warning("dead letters", $"{subject} has dead letters that cannot be counted. Check their directory's rights.");
        if ((sink.DeadLettersWaiting ?? sink.DeadLetters) is > 0 and var letters)
        {
            yield return Warning(
                "dead letters", $"{subject} has {letters:N0} dead letter(s). Remove the cause, and run: cdc replay --sink {sink.Name}");
        }

        if (sink.ResyncDue is { } cause)
            yield return Warning("repairing", $"{subject} may differ from the database until cdc has compared and repaired it. {cause}");
        if (sink.PassedOver.Count > 0)
            yield return Warning("tables passed over", $"{subject} cannot take {sink.PassedOver.Count:N0} of its tables.");
        if (sink.Reindex is { } reindex)
        {
            var message = $"{subject} is being reindexed. {reindex}";
            yield return sink.IsReindexStuck ? Warning("reindex stuck", message) : Busy("reindexing", message);
        }
    }

    private static IEnumerable<HealthReason> OfTables(PipelineStatus status)
    {
        if (status.BackfillsDue.Count > 0)
            yield return Warning("backfill due", $"You need to start a backfill of {status.BackfillsDue.Count:N0} table(s).");
        if (status.Snapshots.Count > 0 && status.State == PipelinePhase.Streaming)
            yield return Busy("backfilling", "cdc is copying existing rows while it streams changes.");
    }

    private static string SubjectOf(SinkStatus sink) => $"The sink \"{sink.Name}\"";

    private static HealthReason Busy(string summary, string message) => new(HealthLevel.Busy, summary, message);

    private static HealthReason Warning(string summary, string message) => new(HealthLevel.Warning, summary, message);

    private static HealthReason Failing(string summary, string message) => new(HealthLevel.Failing, summary, message);
}
