using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ResyncCommand
{
    private const string Next = "The next run compares and repairs each sink that can be read back, "
        + "sends the others the rows again, and records the gap in each audit log.";

    public static Command Create()
    {
        const string description = "Recover from missed changes without emptying the sinks. "
            + "It creates a new slot, and the next cdc run brings each sink up to date.";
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
