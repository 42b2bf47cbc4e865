using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class BackfillCommand
{
    public static Command Create()
    {
        var tables = new Argument<string[]>("TABLE")
        {
            Description = "Tables or patterns, such as orders or shop.*",
            Arity = ArgumentArity.OneOrMore,
        };
        var sink = new Option<string>("--sink") { Description = "Only this sink.", HelpName = "NAME" };
        var where = new Option<string>("--where") { Description = "Only the rows that meet this condition.", HelpName = "SQL" };
        var truncate = new Option<bool>("--truncate")
        {
            Description = "Send a truncate event first, so that rows which are gone leave the sinks.",
        };
        var command = new Command("backfill", "Send existing rows again. The running service does it, or the next run.")
        {
            tables,
            sink,
            where,
            truncate,
        };
        command.SetAction(async (parsed, options, logger) =>
        {
            var requested = await new PipelineAdmin(options, logger).BackfillAsync(
                parsed.GetRequiredValue(tables), parsed.GetValue(sink), parsed.GetValue(where), parsed.GetValue(truncate));
            CommandLine.Say($"Asked for a backfill of {string.Join(", ", requested)}. The running service does it, or the next run.");
            return ExitCode.Success;
        });
        return command;
    }
}
