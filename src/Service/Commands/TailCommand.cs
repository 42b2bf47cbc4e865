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
        var connection = new Argument<string>("CONNECTION") { Description = "Such as postgres://user@host/database." };
        var publication = new Option<string>("--publication") { Description = "Use this publication instead of making one, which takes the tables' owner.", HelpName = "NAME" };
        var command = new Command("tail", "Print live changes. It needs no configuration, and leaves nothing behind.") { connection, CommandLine.Tables, publication, CommandLine.Json };
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();
            using var stop = new CancellationTokenSource();
            var signals = Array.ConvertAll([PosixSignal.SIGINT, PosixSignal.SIGTERM, PosixSignal.SIGHUP], signal => PosixSignalRegistration.Create(signal, context =>
            {
                context.Cancel = true;
                stop.Cancel();
            }));
            var (tables, existing) = (parsed.GetValue(CommandLine.Tables) is [_, ..] named ? named : null, parsed.GetValue(publication));
            ChangeFormat format = Console.IsOutputRedirected || parsed.GetValue(CommandLine.Json) ? new JsonFormat() : new TerminalFormat();
            var sink = BuiltInSinks.Stdout("tail", format);
            sink.Tables = existing is null ? null : tables;
            try
            {
                await Tail.RunAsync(parsed.GetRequiredValue(connection), tables ?? ["public.*"], existing, sink, logging.Logger, stop.Token);
            }
            catch (Exception e) when (e is CdcException { InnerException: SinkException } || (e is OperationCanceledException && stop.IsCancellationRequested))
            {
                // A reader that has seen enough, as head does, is a normal end.
            }
            finally
            {
                Array.ForEach(signals, signal => signal.Dispose());
            }

            return ExitCode.Success;
        });
        return command;
    }
}
