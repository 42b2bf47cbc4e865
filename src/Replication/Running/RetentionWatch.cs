namespace CdcService.Replication;

/// <summary>Measures the log for the status, and warns while the slot holds so much that the server's disk, or the slot itself, is at risk.</summary>
internal sealed class RetentionWatch(RunContext run, SourceDatabase database)
{
    private const long RepeatMilliseconds = 60_000;

    public async Task RunAsync(CancellationToken cancellationToken)
    {
        var source = run.Options.Source;
        var interval = run.Monitor.IsWatched ? TimeSpan.FromSeconds(Math.Min(1, source.PollInterval.TotalSeconds)) : source.PollInterval;
        for (long quietUntil = 0; ; await Task.Delay(interval, cancellationToken))
        {
            if (await MeasureAsync(cancellationToken) is not { Retained: { } retained } use)
                continue;
            run.Monitor.Measured(use.End, retained);
            foreach (var sink in run.Monitor.Sinks.Values)
                database.Waits.Set(sink, sink.Note() is { State: SinkState.Stalled, LastError: { } stall } ? $"The sink \"{sink.Name}\" is stalled. {stall.Message}" : null);
            if (use.Risk(source.RetainedWalWarningBytes) is not { } risk || Environment.TickCount64 < quietUntil)
                continue;
            run.Logger.WalRetained(source.Slot, retained >> 20, risk, run.Checkpointer.State!.Checkpoints.MinBy(sink => sink.Value.Resume).Key);
            quietUntil = Environment.TickCount64 + RepeatMilliseconds;
        }
    }

    private async Task<WalUse?> MeasureAsync(CancellationToken cancellationToken)
    {
        try
        {
            return await WalUse.MeasureAsync(database, run.Options.Source.Slot, cancellationToken);
        }
        catch (Exception e) when (ErrorPolicy.IsTransient(e))
        {
            return null;
        }
    }
}
