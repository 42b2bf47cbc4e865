using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ReindexCommand
{
    public static Command Create()
    {
        var sink = new Option<string>("--sink") { Description = "The search sink.", HelpName = "NAME", Required = true };
        var noWait = new Option<bool>("--no-wait") { Description = "Only ask for it. The running service does it, or the next run." };
        var cancel = new Option<bool>("--cancel") { Description = "Give up the reindex that is under way, and remove its new index." };
        var command = new Command("reindex", "Build a new search index beside the live one, verify it, and swap them.")
        {
            sink,
            noWait,
            cancel,
        };
        command.SetAction(async (parsed, options, logger) =>
        {
            var admin = new PipelineAdmin(options, logger);
            var name = parsed.GetRequiredValue(sink);
            if (parsed.GetValue(cancel))
            {
                CommandLine.Say(await admin.CancelReindexAsync(name)
                    ? $"Asked to cancel the reindex of the sink {name}. The running service does it, or the next run."
                    : $"The sink {name} has no reindex to cancel.");
                return ExitCode.Success;
            }

            var waits = !parsed.GetValue(noWait);
            await admin.ReindexAsync(name, waits);
            CommandLine.Say(waits
                ? $"Reindexed the sink {name}: the new index is verified and live."
                : $"Asked for a reindex of the sink {name}. The running service does it, or the next run.");
            return ExitCode.Success;
        });
        return command;
    }
}
