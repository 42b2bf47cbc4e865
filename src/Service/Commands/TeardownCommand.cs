using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class TeardownCommand
{
    public static Command Create()
    {
        var command = new Command("teardown", "Drop the slot, the publications and the event trigger that cdc created, and the state. The sinks keep what they have.") { CommandLine.Yes, CommandLine.TakeOver };
        command.SetAction(async (parsed, options, logger) =>
        {
            if (!CommandLine.IsConfirmed(parsed, $"This drops the slot \"{options.Source.Slot}\" with the changes that it holds, the publications that cdc created, and the state."))
                return ExitCode.Failure;
            var publications = await new PipelineAdmin(options, logger).TearDownAsync();
            CommandLine.Say($"The slot and the state are gone. {(publications.Count > 0 ? $"So are the publications {string.Join(" and ", publications)}." : "No publication was cdc's to drop.")}");
            return ExitCode.Success;
        });
        return command;
    }
}
