using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Telemetry;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands;

/// <summary>What all commands share: the configuration option, and how errors become a message and an exit code.</summary>
internal static class CommandLine
{
    public static Option<string> Config { get; } = new("--config") { Description = "The configuration file.", HelpName = "FILE", DefaultValueFactory = _ => ConfigFile.DefaultPath };

    public static Option<bool> Json { get; } = new("--json") { Description = "Print JSON, one object a line." };

    public static Option<string> Sink { get; } = new("--sink") { Description = "The sink, if several could be meant.", HelpName = "NAME" };

    public static Option<string[]> Tables { get; } = new("--table") { Description = "A table or a pattern. It may be given several times. The default is public.*", HelpName = "PATTERN" };

    public static Option<bool> Yes { get; } = new("--yes") { Description = "Do not ask." };

    public static Option<bool> TakeOver { get; } = new("--take-over") { Description = "Take the slot, the publication and the state even if another pipeline has marked them as its own." };

    public static async Task<int> RunAsync(RootCommand root, string[] args)
    {
        // An argument that starts with @ is text, and names no file of more arguments.
        var parsed = root.Parse(args, new ParserConfiguration { ResponseFileTokenReplacer = null });
        if (parsed.Action is System.CommandLine.Invocation.ParseErrorAction)
        {
            // An argument that is out of place may be a connection with a password.
            await ReportAsync(string.Join('\n', parsed.Errors.Select(error => args.Where(IsConnection).Aggregate(error.Message, (text, secret) => text.Replace(secret, "…", StringComparison.Ordinal)))) + " See cdc --help.");
            return ExitCode.Usage;
        }

        try
        {
            // Commands handle signals themselves, so that a stop can take the time to drain.
            return await parsed.InvokeAsync(new InvocationConfiguration { EnableDefaultExceptionHandler = false, ProcessTerminationTimeout = null });
        }
        catch (Exception error) when (ErrorPolicy.Explain(error) is { } e)
        {
            await ReportAsync(e.Message);
            return ExitCode.Of(e.Kind);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            await ReportAsync($"{e.Message.TrimEnd('.')}. Check that this user may use the path, and that its disk has room.");
            return ExitCode.Failure;
        }
        catch (Exception e)
        {
            await ReportAsync($"This is a bug in cdc; please report it.\n{e}");
            return ExitCode.Failure;
        }
    }

    /// <summary>For commands other than <c>run</c>: loads the configuration, with warnings going to standard error.</summary>
    public static void SetAction(this Command command, Func<ParseResult, PipelineOptions, ILogger, Task<int>> action)
    {
        command.Add(Config);
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();
            var options = ConfigFile.Load(parsed.GetRequiredValue(Config), logging.Logger).Pipeline;
            options.TakesOver = command.Options.Contains(TakeOver) && parsed.GetValue(TakeOver);
            return await action(parsed, options, logging.Logger);
        });
    }

    /// <summary>The sink that <see cref="Sink"/> names, or else the only one that has such a reader.</summary>
    public static (SinkRegistration Sink, T Reader) ReaderOf<T>(ParseResult parsed, PipelineOptions options, string kind)
    {
        var candidates = options.Sinks.Where(sink => sink.Reader is T).ToList();
        if (candidates.FindAll(sink => sink.Name == (parsed.GetValue(Sink) ?? sink.Name)) is [var chosen])
            return (chosen, (T)chosen.Reader!);
        throw new CdcException(
            CdcErrorKind.Configuration,
            candidates.Count == 0 ? $"The configuration has no {kind} sink.{(kind == "readable" ? " Files in the json format, Kafka topics without an outbox, audit logs and search indexes can be read back." : "")}" : $"Name one of the {kind} sinks with --sink: {string.Join(", ", candidates.Select(sink => sink.Name))}.");
    }

    /// <summary>Asks on a terminal, unless <see cref="Yes"/> is given.</summary>
    public static bool IsConfirmed(ParseResult parsed, string consequence)
    {
        if (parsed.GetValue(Yes))
            return true;
        if (Console.IsInputRedirected)
            throw new CdcException(CdcErrorKind.Configuration, $"{consequence} To go ahead, add --yes.");
        Console.Error.Write($"{consequence}\nGo ahead? [y/N] ");
        return Console.ReadLine()?.Trim().ToUpperInvariant() is "Y" or "YES";
    }

    public static void Say(string line) => Console.WriteLine(TerminalText.Escape(line));

    private static bool IsConnection(string argument) => argument.Contains("://", StringComparison.Ordinal) || argument.Contains("password", StringComparison.OrdinalIgnoreCase);

    private static Task ReportAsync(string message) =>
        Console.Error.WriteLineAsync("error: " + string.Join("\n       ", message.Split('\n').Select(TerminalText.Escape)));
}
