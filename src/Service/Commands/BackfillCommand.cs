using System.CommandLine;
using CdcService.Replication;

namespace CdcService.Commands;

internal static class BackfillCommand
{
    public static Command Create()
    {
        var tables = new Argument<string[]>("TABLE")
        {
            Description = "The tables to send again, as names or patterns, such as orders or shop.*",
            Arity = ArgumentArity.OneOrMore,
        };
        var sink = CommandLine.SinkOption("Send the rows only to this sink.");
        var where = new Option<string>("--where") { Description = "Send only the rows that meet this SQL condition.", HelpName = "SQL" };
        var truncate = new Option<bool>("--truncate")
        {
            Description = "Send a truncate event first, so that the sinks drop the rows that no longer exist.",
        };
        var command = new Command(
            "backfill", "Send a table's existing rows again. The running service does the work, or else the next cdc run.")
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
