using System.CommandLine;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class StatusCommand
{
    private const int MostListed = 20;

    public static Command Create()
    {
        var command = new Command("status", "Show the lag, the WAL that the slot holds, each sink and each snapshot.") { CommandLine.Json };
        command.SetAction(async (parsed, options, _) =>
        {
            var status = await new PipelineAdmin(options).GetStatusAsync();
            if (parsed.GetValue(CommandLine.Json))
                Console.WriteLine(JsonSerializer.Serialize(status, StatusJson.Default.PipelineStatus));
            else
                Print(status);
            return ExitCode.Success;
        });
        return command;
    }

    private static void Print(PipelineStatus status)
    {
        var reasons = status.Health.Reasons.Select(reason => reason.Summary).Distinct().ToList();
        var why = reasons.Count > 0 ? $" ({string.Join(", ", reasons)})" : "";
        CommandLine.Say($"Database {status.Database?.Name} on {status.Database?.Address}: {Word(status.Health.Level)}{why}.");
        var slot = status.Confirmed is null
            ? "does not exist."
            : $"{Word(status.State)}, confirmed up to {status.Confirmed}, holding {Size(status.RetainedWalBytes)} of WAL.";
        CommandLine.Say($"Slot {status.Slot}: {slot}");
        if (status.RetainedWalRisk is { } risk)
            CommandLine.Say($"  {risk}.");

        foreach (var sink in status.Sinks)
            PrintSink(sink, status);
        List(status.Waits, wait => $"Since {wait.At:u}: {wait.Message}");
        if (status.CopyProgress is { } all)
            CommandLine.Say($"Copying: {Percent(all.Fraction)}, {all.TablesLeft} table(s) left.");
        List(status.Snapshots, copy => $"Copying {copy.Table} to {copy.Sink}: {Percent(copy.Fraction)}.");
        List(status.BackfillsDue, due => $"A backfill of {due.Key} is due: {due.Value}");

        // An error that belongs to a sink has been printed with that sink.
        if (status.LastError is { } last && status.Sinks.All(sink => sink.LastError != last))
            CommandLine.Say(last.Message);
    }

    private static void PrintSink(SinkStatus sink, PipelineStatus status)
    {
        var tense = status.State == PipelinePhase.Stopped ? "was " : "";
        var width = status.Sinks.Max(other => other.Name.Length);
        var label = (sink.Name + ":").PadRight(width + 1);
        var seconds = sink.LagSeconds is { } known ? $" and {known:0.0} s" : "";
        var progress = sink.Position is null
            ? "has never run."
            : $"{tense}{Word(sink.State)}, at {sink.Position}, {Size(sink.LagBytes)}{seconds} behind.";
        CommandLine.Say($"Sink {label} {progress}");
        if (sink.DeadLettersWaiting is > 0 and var letters)
            CommandLine.Say($"  It has {letters:N0} dead letter(s). Remove the cause, and run: cdc replay --sink {sink.Name}");
        if (sink.ResyncDue is { } cause)
            CommandLine.Say($"  It is not yet level with the source. {cause}");
        if (sink.Reindex is { } reindex)
            CommandLine.Say($"  {reindex}");
        List(sink.PassedOver, table => $"  It passes over {table.Key}. {table.Value}");
        if (sink.LastError is { } error)
            CommandLine.Say($"  Last error, at {error.At:u}: {error.Message}");
    }

    /// <summary>Prints the start of a list that may have a line for each of thousands of tables.</summary>
    private static void List<T>(IReadOnlyCollection<T> items, Func<T, string> lineOf)
    {
        foreach (var item in items.Take(MostListed))
            CommandLine.Say(lineOf(item));
        if (items.Count > MostListed)
            CommandLine.Say($"  And {items.Count - MostListed:N0} more, which cdc status --json lists.");
    }

    // The log and the status page round down too, so that an unfinished copy never shows 100%.
    private static string Percent(double fraction) => $"{Math.Floor(fraction * 100)}%";

    private static string Word(Enum state) => state switch
    {
        PipelinePhase.Stopped => "not running",
        PipelinePhase.Snapshot => "taking the snapshot",
        SinkState.CatchingUp => "catching up",
        _ => state.ToString().ToLowerInvariant(),
    };

    private static string Size(long? bytes) => bytes switch
    {
        null => "none",
        < 1 << 10 => $"{bytes} B",
        < 1 << 20 => $"{bytes / 1024.0:0.0} kB",
        < 1 << 30 => $"{bytes / 1048576.0:0.0} MB",
        _ => $"{bytes / 1073741824.0:0.0} GB",
    };
}
