using System.CommandLine;
using CdcService.Commands.Completion;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Connections;
using CdcService.Telemetry;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands;

/// <summary>Holds what the commands share: their common options, and how an error becomes a message and an exit code.</summary>
internal static class CommandLine
{
    public static Option<string> Config { get; } = new("--config")
    {
        Description = "The configuration file.",
        HelpName = "FILE",
        DefaultValueFactory = _ => ConfigFile.DefaultPath,
    };

    public static Option<bool> Json { get; } = new("--json") { Description = "Print JSON, with one object on each line." };

    public static Option<string> Sink { get; } = SinkOption("The sink's name. You need it only if the command could use several sinks.");

    public static Option<string[]> Tables { get; } = new("--table")
    {
        Description = "A table to capture, or a pattern. You can repeat this option. The default is public.*",
        HelpName = "PATTERN",
    };

    public static Option<bool> Yes { get; } = new("--yes") { Description = "Go ahead without asking for confirmation." };

    public static Option<bool> TakeOver { get; } = new("--take-over")
    {
        Description = "Take the slot, the publication and the state even if another pipeline has marked them as its own.",
    };

    /// <summary>Makes an option that names one of the configured sinks.</summary>
    public static Option<string> SinkOption(string description, bool isRequired = false) => new("--sink")
    {
        Description = description,
        HelpName = "NAME",
        Required = isRequired,
        CompletionSources = { context => ConfiguredNames.OfSinks(context) },
    };

    public static async Task<int> RunAsync(RootCommand root, string[] args)
    {
        // Response files are turned off, so that an argument which starts with @ is plain text and not a file of more arguments.
        var parsed = root.Parse(args, new ParserConfiguration { ResponseFileTokenReplacer = null });
        if (parsed.Action is System.CommandLine.Invocation.ParseErrorAction)
        {
            // A parse error quotes the argument that is out of place, which may be a connection string with a password.
            var messages = parsed.Errors.Select(error => HideConnections(error.Message, args));
            await ReportAsync(string.Join('\n', messages) + " See cdc --help.");
            return ExitCode.Usage;
        }

        try
        {
            // There is no termination timeout: the commands handle signals themselves, so that a stop has time to drain.
            var invocation = new InvocationConfiguration { EnableDefaultExceptionHandler = false, ProcessTerminationTimeout = null };
            return await parsed.InvokeAsync(invocation);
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

    /// <summary>
    /// Adds <see cref="Config"/> to a command, and gives it an action that receives the loaded configuration. Warnings go to
    /// standard error. <c>cdc run</c> does not use this, because it sets up its log from the configuration.
    /// </summary>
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

    /// <summary>
    /// Finds the sink that <see cref="Sink"/> names, among those whose reader is a <typeparamref name="T"/>. The option may be
    /// left out if there is only one such sink.
    /// </summary>
    public static (SinkRegistration Sink, T Reader) ReaderOf<T>(ParseResult parsed, PipelineOptions options, string kind)
    {
        var candidates = options.Sinks.Where(sink => sink.Reader is T).ToList();
        if (candidates.Count == 0)
        {
            var hint = kind == "readable"
                ? " Files in the json format, Kafka topics without an outbox, audit logs and search indexes can be read back."
                : "";
            throw new CdcException(CdcErrorKind.Configuration, $"The configuration has no {kind} sink.{hint}");
        }

        var wanted = parsed.GetValue(Sink);
        if (candidates.FindAll(sink => wanted is null || sink.Name == wanted) is [var chosen])
            return (chosen, (T)chosen.Reader!);

        var names = string.Join(", ", candidates.Select(sink => sink.Name));
        throw new CdcException(CdcErrorKind.Configuration, $"Name one of the {kind} sinks with --sink: {names}.");
    }

    /// <summary>Asks the user whether to go ahead, unless <see cref="Yes"/> is given. Without a terminal, that option is needed.</summary>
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

    private static string HideConnections(string message, string[] args)
    {
        foreach (var connection in args.Where(IsConnection))
            message = message.Replace(connection, "…", StringComparison.Ordinal);
        return message;
    }

    private static bool IsConnection(string argument) =>
        argument.Contains("://", StringComparison.Ordinal) || argument.Contains("password", StringComparison.OrdinalIgnoreCase);

    private static Task ReportAsync(string message)
    {
        var lines = message.Split('\n').Select(TerminalText.Escape);
        return Console.Error.WriteLineAsync("error: " + string.Join("\n       ", lines));
    }
}
