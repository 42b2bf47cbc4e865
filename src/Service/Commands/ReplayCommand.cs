using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class ReplayCommand
{
    public static Command Create()
    {
        var sink = CommandLine.SinkOption("The sink whose dead letters to replay.", isRequired: true);
        const string description = "Send the rows of a sink's dead letters again, with their current values. "
            + "The running service does the work, or else the next cdc run.";
        var command = new Command("replay", description) { sink, CommandLine.Config };
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();
            var config = ConfigFile.Load(parsed.GetRequiredValue(CommandLine.Config), logging.Logger);
            var name = parsed.GetRequiredValue(sink);
            if (!config.DeadLetters.TryGetValue(name, out var directory))
            {
                throw new CdcException(
                    CdcErrorKind.Configuration, $"There is no sink \"{name}\" with a deadLetters directory. Check --sink.");
            }

            var count = await new PipelineAdmin(config.Pipeline, logging.Logger).ReplayAsync(directory);
            CommandLine.Say(count == 0
                ? "There are no dead letters."
                : $"Asked for a replay of {count} dead letter(s). The running service does it, or the next run.");
            return ExitCode.Success;
        });
        return command;
    }
}
