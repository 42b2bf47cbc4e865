using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ResyncCommand
{
    private const string Next = "The next run compares and repairs each sink that can be read back, "
        + "sends the others the rows again, and records the gap in each audit log.";

    public static Command Create()
    {
        const string description = "Go on after a gap, and empty no sink: make a new slot, so that the next run brings each sink level.";
        var command = new Command("resync", description) { CommandLine.Yes, CommandLine.TakeOver };
        command.SetAction(async (parsed, options, logger) =>
        {
            var consequence = $"This drops the slot \"{options.Source.Slot}\" with the changes that it holds, "
                + $"and makes a new one. {Next}";
            if (!CommandLine.IsConfirmed(parsed, consequence))
                return ExitCode.Failure;

            var isKept = await new PipelineAdmin(options, logger).ResyncAsync();
            var outcome = isKept
                ? "The slot that came through the upgrade is kept, with its changes."
                : "The new slot holds every change from now on.";
            CommandLine.Say($"{outcome} {Next}");
            return ExitCode.Success;
        });
        return command;
    }
}
