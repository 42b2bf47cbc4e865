using System.Text.RegularExpressions;

namespace CdcService.Tests;

[Trait("Suite", "Once")]
public sealed partial class CompletionTests
{
    [Fact]
    public async Task Tab_in_bash_completes_commands_options_values_names_and_paths()
    {
        (string Typed, string Completed)[] cases =
        [
            ("audit hi", "audit history"),
            ("run --un", "run --until-caught-up"),
            ("run --take-over --t", "run --take-over --t"),
            ("init --sink audit --sink ka", "init --sink audit --sink kafka"),
            ("completion p", "completion powershell"),
            ("verify --sink ev", "verify --sink events"),
            ("replay --sink=s", "replay --sink=sqlite"),
            ("backfill --config 'other one.json' --sink ", "backfill --config other one.json --sink trail"),
            ("verify --config broken.json --sink ", "verify --config broken.json --sink"),
            ("documents show c", "documents show catalog"),
            ("check --config oth", "check --config other one.json"),
            ("audit verify --directory b", "audit verify --directory backup/"),
        ];
        using var cdc = new CdcProgram();
        cdc.Configure("""
            { "source": { "connection": "${command:touch ran}" }, "documents": [{ "name": "catalog" }],
              "sinks": [{ "name": "events" }, { "name": "ev$(touch ran)" }, { "type": "sqlite" }, 7] }
            """);
        File.WriteAllText(cdc.Directory["other one.json"], """{ "sinks": [{ "name": "trail" }] }""");
        File.WriteAllText(cdc.Directory["broken.json"], "{");
        Directory.CreateDirectory(cdc.Directory["backup"]);
        using var terminal = new Terminal(cdc, "PS1='ready> ' bash --norc");

        // Ctrl-A goes to the start of the line, so that the completed line is printed and not run.
        await terminal.AnswerAsync("ready> ", "eval \"$(cdc completion bash)\"; show() { echo \"got:$*:\"; }\r");
        await terminal.AnswerAsync("ready> ", string.Concat(cases.Select(each => $"cdc {each.Typed}\t\u0001show \r")) + "exit\r");

        Assert.Equal(0, await terminal.ExitAsync());
        Assert.Equal(cases.Select(each => each.Completed), Shown().Matches(terminal.Screen).Select(match => match.Groups[1].Value));
        Assert.False(File.Exists(cdc.Directory["ran"]));
    }

    [Theory]
    [InlineData("zsh", "compdef _cdc cdc")]
    [InlineData("fish", "complete -c cdc")]
    [InlineData("powershell", "Register-ArgumentCompleter")]
    public void The_program_has_a_script_for_each_other_shell(string shell, string registration)
    {
        using var script = new StreamReader(typeof(Commands.ExitCode).Assembly.GetManifestResourceStream($"completion.{shell}")!);

        Assert.Contains(registration, script.ReadToEnd());
    }

    [GeneratedRegex("got:cdc (.*):")]
    private static partial Regex Shown();
}
