using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ResetCommand
{
    public static Command Create()
    {
        const string description =
            "Start over: drop the slot and forget the position. The next cdc run empties the sinks and takes a new snapshot.";
        var command = new Command("reset", description) { CommandLine.Yes, CommandLine.TakeOver };
        command.SetAction(async (parsed, options, logger) =>
        {
            var next = options.Source.Snapshot != SnapshotMode.Never
                ? "The next run sends each sink a truncate event and a new snapshot of each table."
                : "source.snapshot is \"never\", so the next run sends only new changes; cdc backfill --truncate sends the rows.";
            var consequence = $"This drops the slot \"{options.Source.Slot}\" with the changes that it holds. {next}";
            if (!CommandLine.IsConfirmed(parsed, consequence))
                return ExitCode.Failure;

            await new PipelineAdmin(options, logger).ResetAsync();
            CommandLine.Say($"The slot and the position are gone. {next}");
            return ExitCode.Success;
        });
        return command;
    }
}
