using System.CommandLine;
using CdcService.Replication;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class DoctorCommand
{
    public static Command Create()
    {
        const string description =
            "Check the server, the role, the tables and each sink, and say how to fix what is wrong. It changes nothing.";
        var command = new Command("doctor", description) { CommandLine.Json };
        command.SetAction(async (parsed, options, _) =>
        {
            var findings = await new PipelineAdmin(options).DiagnoseAsync();
            var failures = findings.Count(finding => finding.Verdict == Verdict.Failure);
            Action<Finding> print = parsed.GetValue(CommandLine.Json) ? PrintJson : PrintText;
            foreach (var finding in findings)
                print(finding);
            if (!parsed.GetValue(CommandLine.Json))
                CommandLine.Say(failures > 0 ? $"{failures} problem(s) must be fixed." : "Ready for cdc run.");
            return failures > 0 ? ExitCode.Failure : ExitCode.Success;
        });
        return command;
    }

    private static void PrintJson(Finding finding) => JsonLine.Print(json =>
    {
        json.WriteString("check", finding.Check);
        json.WriteString("result", finding.Verdict.ToString().ToLowerInvariant());
        json.WriteString("message", finding.Message);
    });

    private static void PrintText(Finding finding)
    {
        var (word, colour) = finding.Verdict switch
        {
            Verdict.Ok => ("ok  ", Colour.Green),
            Verdict.Warning => ("warn", Colour.Yellow),
            _ => ("FAIL", Colour.Red),
        };
        var label = TerminalText.Paint(word, colour);
        var text = TerminalText.Escape($"{finding.Check,-12} {finding.Message}");
        Console.WriteLine($"{label}  {text}");
    }
}
