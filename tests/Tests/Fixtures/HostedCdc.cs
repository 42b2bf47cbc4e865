using System.CommandLine;
using System.Text;
using System.Text.RegularExpressions;
using CdcService.Commands;

namespace CdcService.Tests;

/// <summary>
/// Runs the program's short commands in the tests' own process, because most of a new process's time goes to loading code.
/// Whatever depends on a process of its own still gets one: signals, variables, the working directory, raw output and a terminal.
/// </summary>
internal sealed partial class HostedCdc : CdcProgram
{
    private static readonly Lazy<RootCommand> Root = new(CommandTree.Create);
    private static readonly RoutedWriter Output = new(Console.Out);
    private static readonly RoutedWriter Errors = new(Console.Error);

    static HostedCdc()
    {
        Console.SetOut(Output);
        Console.SetError(Errors);
    }

    private static bool HasNoTerminal => Console.IsInputRedirected && Console.IsOutputRedirected && Console.IsErrorRedirected;

    protected override async Task<(int Code, string Output, string Errors)> RunWithinAsync(TimeSpan deadline, string[] arguments)
    {
        if (!CanHost(arguments))
            return await base.RunWithinAsync(deadline, arguments);

        var output = Output.Capture();
        var errors = Errors.Capture();
        var running = Task.Run(() => CommandLine.RunAsync(Root.Value, [.. arguments, "--config", ConfigPath]));
        await ((Task)running).WaitAsync(deadline).ConfigureAwait(ConfigureAwaitOptions.SuppressThrowing);
        if (!running.IsCompleted)
            throw new TimeoutException($"cdc {arguments[0]} did not end:\n{errors()}");
        return (await running, output(), errors());
    }

    [GeneratedRegex(
        "^(run --until-caught-up|verify|doctor|status|backfill|reindex|replay|resync|reset|teardown|search|documents"
        + @"|audit verify( --sink \w+)?$)(?!.* --(config|help))")]
    private static partial Regex ShortCommand();

    [GeneratedRegex(@"""stdout""|""plugins""|""listen"": ?""|\$\{")]
    private static partial Regex ProcessWideSetting();

    private bool CanHost(string[] arguments) =>
        HasNoTerminal
        && Environment.Count == 0
        && ShortCommand().IsMatch(string.Join(' ', arguments))
        && File.Exists(ConfigPath)
        && !ProcessWideSetting().IsMatch(File.ReadAllText(ConfigPath));

    /// <summary>Gives each command what it writes to the console, and passes on what the rest of the process writes.</summary>
    private sealed class RoutedWriter(TextWriter console) : TextWriter
    {
        private readonly AsyncLocal<StringWriter?> _captured = new();

        public override Encoding Encoding => console.Encoding;

        /// <summary>Collects what the calling method and its tasks write from now on. Returns a function that gives that text.</summary>
        public Func<string> Capture()
        {
            var text = new StringWriter();
            _captured.Value = text;
            return () =>
            {
                lock (text)
                    return text.ToString();
            };
        }

        public override void Write(char value) => Write(value.ToString());

        public override void Write(string? value)
        {
            var target = _captured.Value ?? console;
            lock (target)
                target.Write(value);
        }
    }
}
