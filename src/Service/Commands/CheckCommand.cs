using System.CommandLine;
using CdcService.Configuration;

namespace CdcService.Commands;

internal static class CheckCommand
{
    public static Command Create()
    {
        var strict = new Option<bool>("--strict")
        {
            Description = "Fail if a setting refers to an unset variable or an unreadable file, as cdc run would.",
        };
        const string description = "Check the configuration for mistakes. It contacts no server, runs no command and writes nothing.";
        var command = new Command("check", description) { CommandLine.Config, strict };
        command.SetAction(parsed =>
        {
            var path = parsed.GetRequiredValue(CommandLine.Config);
            var file = ConfigFile.Parse(path, EnvironmentOverrides.Current());
            var check = ConfigCheck.Run(file, path, parsed.GetValue(strict));
            foreach (var skipped in check.Skipped)
                CommandLine.Say($"not checked: {skipped}");

            var subject = Path.Exists(path) ? path : "the environment's settings";
            var rest = check.Skipped.Count > 0 ? $", but {check.Skipped.Count} setting(s) could not be checked" : "";
            CommandLine.Say($"Found no mistake in {subject}{rest}. No server was contacted: cdc doctor checks the servers.");
            return ExitCode.Success;
        });
        return command;
    }
}
