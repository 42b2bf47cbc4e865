using System.CommandLine;

namespace CdcService.Commands.Completion;

/// <summary>Prints a shell's completion script. A script knows no command: it asks <see cref="Completer"/> at each Tab.</summary>
internal static class CompletionCommand
{
    public static Command Create()
    {
        var shell = new Argument<string>("SHELL") { Description = "The shell: bash, zsh, fish or powershell.", HelpName = "SHELL" };
        shell.AcceptOnlyFromAmong("bash", "zsh", "fish", "powershell");
        var command = new Command("completion", "Print a script that makes your shell complete cdc's commands, options and values.")
        {
            shell,
        };
        command.SetAction(parsed =>
        {
            var resource = $"completion.{parsed.GetRequiredValue(shell)}";
            using var script = typeof(CompletionCommand).Assembly.GetManifestResourceStream(resource)!;
            using var output = Console.OpenStandardOutput();
            script.CopyTo(output);
            return ExitCode.Success;
        });
        return command;
    }
}
