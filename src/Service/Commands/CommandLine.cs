using System.CommandLine;
using CdcService.Replication;
using CdcService.Telemetry;

namespace CdcService.Commands;

/// <summary>What all commands share: the configuration option, and how errors become a message and an exit code.</summary>
internal static class CommandLine
{
    public static Option<string> Config { get; } = new("--config") { Description = "The configuration file.", HelpName = "FILE", DefaultValueFactory = _ => "cdc.json" };

    public static async Task<int> RunAsync(RootCommand root, string[] args)
    {
        var parsed = root.Parse(args);
        if (parsed.Action is System.CommandLine.Invocation.ParseErrorAction)
        {
            await ReportAsync(string.Join('\n', parsed.Errors.Select(error => error.Message)) + " See cdc --help.");
            return ExitCode.Usage;
        }

        try
        {
            // Commands handle signals themselves, so that a stop can take the time to drain.
            return await parsed.InvokeAsync(new InvocationConfiguration { EnableDefaultExceptionHandler = false, ProcessTerminationTimeout = null });
        }
        catch (CdcException e)
        {
            await ReportAsync(e.Message);
            return ExitCode.Of(e.Kind);
        }
        catch (Exception e)
        {
            await ReportAsync($"This is a bug in cdc; please report it.\n{e}");
            return ExitCode.Failure;
        }
    }

    private static Task ReportAsync(string message) =>
        Console.Error.WriteLineAsync("error: " + string.Join("\n       ", message.Split('\n').Select(TerminalText.Escape)));
}
