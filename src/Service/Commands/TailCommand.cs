using System.CommandLine;
using System.Runtime.InteropServices;
using CdcService.Replication;
using CdcService.Replication.Operations;
using CdcService.Sinks;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class TailCommand
{
    public static Command Create()
    {
        var connection = new Argument<string>("CONNECTION")
        {
            Description = "The database to watch, such as postgres://user@host/database.",
        };
        var publication = new Option<string>("--publication")
        {
            Description = "Use this existing publication. Without it, cdc creates a publication, for which you must own the tables.",
            HelpName = "NAME",
        };
        var command = new Command("tail", "Print live changes. It needs no configuration, and leaves nothing behind.")
        {
            connection,
            CommandLine.Tables,
            publication,
            CommandLine.Json,
        };
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();

            // A signal must not end the process before it has dropped its publications.
            using var stop = new StopSignals(PosixSignal.SIGHUP);
            var tables = parsed.GetValue(CommandLine.Tables) is [_, ..] named ? named : null;
            var existing = parsed.GetValue(publication);
            var asJson = Console.IsOutputRedirected || parsed.GetValue(CommandLine.Json);
            ChangeFormat format = asJson ? new JsonFormat() : new TerminalFormat();
            var sink = BuiltInSinks.Stdout("tail", format);

            // A publication that this command makes has only the wanted tables. An existing one is used as it is, so then
            // the sink must do the filtering.
            sink.Tables = existing is null ? null : tables;
            try
            {
                var patterns = tables ?? ["public.*"];
                await Tail.RunAsync(parsed.GetRequiredValue(connection), patterns, existing, sink, logging.Logger, stop.Token);
            }
            catch (CdcException e) when (e.InnerException is SinkException)
            {
                // The sink fails when a reader such as head has seen enough and closes the pipe. That is a normal end.
            }
            catch (OperationCanceledException) when (stop.Token.IsCancellationRequested)
            {
                // A stop by a signal is a normal end too.
            }

            return ExitCode.Success;
        });
        return command;
    }
}
