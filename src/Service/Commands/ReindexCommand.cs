using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class ReindexCommand
{
    public static Command Create()
    {
        var sink = CommandLine.SinkOption("The search sink whose index to rebuild.", isRequired: true);
        var noWait = new Option<bool>("--no-wait")
        {
            Description = "Request the reindex and exit. The running service does the work, or else the next cdc run.",
        };
        var cancel = new Option<bool>("--cancel") { Description = "Cancel the reindex that is in progress, and remove its new index." };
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
