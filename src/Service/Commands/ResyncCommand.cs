using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ResyncCommand
{
    private const string Next = "The next run compares and repairs each sink that can be read back, sends the others the rows again, and records the gap in each audit log.";

    public static Command Create()
    {
        var command = new Command("resync", "Go on after a gap, and empty no sink: make a new slot, so that the next run brings each sink level.") { CommandLine.Yes, CommandLine.TakeOver };
        command.SetAction(async (parsed, options, logger) =>
        {
            if (!CommandLine.IsConfirmed(parsed, $"This drops the slot \"{options.Source.Slot}\" with the changes that it holds, and makes a new one. {Next}"))
                return ExitCode.Failure;
            var isKept = await new PipelineAdmin(options, logger).ResyncAsync();
            CommandLine.Say($"{(isKept ? "The slot that came through the upgrade is kept, with its changes." : "The new slot holds every change from now on.")} {Next}");
            return ExitCode.Success;
        });
        return command;
    }
}
