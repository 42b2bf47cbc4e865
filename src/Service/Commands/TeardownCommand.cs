using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class TeardownCommand
{
    public static Command Create()
    {
        const string description = "Drop the slot, the publications and the event trigger that cdc created, and the state. "
            + "The sinks keep their data.";
        var command = new Command("teardown", description) { CommandLine.Yes, CommandLine.TakeOver };
        command.SetAction(async (parsed, options, logger) =>
        {
            var consequence = $"This drops the slot \"{options.Source.Slot}\" with the changes that it holds, "
                + "the publications that cdc created, and the state.";
            if (!CommandLine.IsConfirmed(parsed, consequence))
                return ExitCode.Failure;

            var publications = await new PipelineAdmin(options, logger).TearDownAsync();
            var outcome = publications.Count > 0
                ? $"So are the publications {string.Join(" and ", publications)}."
                : "No publication was cdc's to drop.";
            CommandLine.Say($"The slot and the state are gone. {outcome}");
            return ExitCode.Success;
        });
        return command;
    }
}
