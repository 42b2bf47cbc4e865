using System.CommandLine;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class StatusCommand
{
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
        var slot = status.Confirmed is null
            ? "does not exist."
            : $"{Word(status.State)}, confirmed up to {status.Confirmed}, holding {Size(status.RetainedWalBytes)} of WAL.";
        CommandLine.Say($"Slot {status.Slot}: {slot}");

        var tense = status.State == PipelinePhase.Stopped ? "was " : "";
        var width = status.Sinks.Max(sink => sink.Name.Length);
        foreach (var sink in status.Sinks)
        {
            var label = (sink.Name + ":").PadRight(width + 1);
            var progress = sink.Position is null
                ? "has never run."
                : $"{tense}{Word(sink.State)}, at {sink.Position}, {Size(sink.LagBytes)} and {sink.LagSeconds:0.0} s behind.";
            CommandLine.Say($"Sink {label} {progress}");
            if (sink.ResyncDue is { } cause)
                CommandLine.Say($"  It is not yet level with the source. {cause}");
            if (sink.Reindex is { } reindex)
                CommandLine.Say($"  {reindex}");
            foreach (var (table, why) in sink.PassedOver)
                CommandLine.Say($"  It passes over {table}. {why}");
            if (sink.LastError is { } error)
                CommandLine.Say($"  Last error, at {error.At:u}: {error.Message}");
        }

        foreach (var wait in status.Waits)
            CommandLine.Say($"Since {wait.At:u}: {wait.Message}");
        foreach (var copy in status.Snapshots)
            CommandLine.Say($"Copying {copy.Table} to {copy.Sink}: {copy.Fraction * 100:0}%.");
        foreach (var (table, advice) in status.BackfillsDue)
            CommandLine.Say($"A backfill of {table} is due: {advice}");

        // An error that belongs to a sink has been printed with that sink.
        if (status.LastError is { } last && status.Sinks.All(sink => sink.LastError != last))
            CommandLine.Say(last.Message);
    }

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
