using System.CommandLine;
using System.CommandLine.Completions;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Plugins;
using CdcService.Replication;
using CdcService.Replication.Connections;

namespace CdcService.Commands.Init;

internal static partial class InitCommand
{
    private static readonly Argument<string> Connection = new("CONNECTION")
    {
        Description = "The source database, such as postgres://user@host/database. Without it, the file refers to ${DATABASE_URL}.",
        Arity = ArgumentArity.ZeroOrOne,
    };

    private static readonly Option<string[]> Sinks = new("--sink")
    {
        Description = "A type of sink, such as kafka, audit or sqlite. cdc plugins lists the types. You can repeat this option.",
        HelpName = "TYPE",
        CompletionSources = { _ => PluginLoader.BuiltIn.Select(type => new CompletionItem(type.Id, detail: type.Description)) },
    };

    private static readonly Option<bool> Force = new("--force") { Description = "Replace the file if it exists." };
    private static readonly Option<bool> Yes = new("--yes") { Description = "Ask no questions, and use the default answers." };

    public static Command Create()
    {
        const string description = "Write a commented configuration file, with no password in it. "
            + "On a terminal, it asks for what it needs.";
        var command = new Command("init", description) { Connection, Sinks, CommandLine.Tables, Force, Yes, CommandLine.Config };
        command.SetAction((parsed, _) => RunAsync(parsed));
        return command;
    }

    /// <summary>Finds built-in types by their ids. One text may have several ids, with commas or spaces between them.</summary>
    public static List<LoadedPlugin> TypesNamed(string[] texts) =>
        [.. texts.SelectMany(text => Separator().Split(text.Trim())).Select(TypeNamed).Distinct()];

    private static LoadedPlugin TypeNamed(string id)
    {
        if (PluginLoader.BuiltIn.Find(type => type.Id.Equals(id, StringComparison.OrdinalIgnoreCase)) is { } found)
            return found;

        // The text is not quoted, because it could be a connection with a password that has come in the wrong place.
        var ids = PluginLoader.BuiltIn.ConvertAll(type => type.Id);
        var hint = id.Length > 0 && Spelling.Nearest(id, ids) is { } meant ? $" The nearest is \"{meant}\"." : "";
        throw new CdcException(CdcErrorKind.Configuration, $"A sink's type must be one of: {string.Join(", ", ids)}.{hint}");
    }

    private static async Task<int> RunAsync(ParseResult parsed)
    {
        var path = parsed.GetRequiredValue(CommandLine.Config);
        var given = parsed.GetValue(Connection);
        var tables = parsed.GetValue(CommandLine.Tables) is [_, ..] named ? named : ["public.*"];
        var types = TypesNamed(parsed.GetValue(Sinks) ?? []);
        Check(given, tables);
        RequireFree(path, parsed.GetValue(Force));

        // A connection without a sink is a whole command, which a script that runs on a terminal may rely on.
        var isComplete = parsed.GetValue(Yes) || (given is not null && types.Count == 0);
        var questions = Keyboard.IsPresent && !isComplete ? new Questions(Keyboard.ReadLine, Console.Error) : null;
        var fromEnvironment = Environment.GetEnvironmentVariable("DATABASE_URL");
        if (given is null && fromEnvironment is null)
            given = questions?.Connection();
        if (types.Count == 0 && questions is not null)
            types = questions.Types();

        var names = await PipelineNames.ChooseAsync(path, given ?? fromEnvironment);
        var starters = types.ConvertAll(type => StarterSink.Of(type, names));
        var sinks = questions is null ? starters : starters.ConvertAll(questions.Complete);
        var (connection, hadPassword) = given is null ? (null, false) : ConnectionText.WithoutPassword(given);
        var connectionJson = connection is null ? StarterFile.DefaultConnection : StarterFile.Quote(connection);
        var text = StarterFile.Text(names, connectionJson, tables, sinks);

        // Each answer is valid by itself, but two sinks may have been given the same file.
        if (sinks.Count > 0)
            ConfigCheck.Run(Node.Parse(text, "the new file"), path);

        // The file may have appeared while the questions were open.
        RequireFree(path, parsed.GetValue(Force));
        Write(path, text);

        var passwordNote = hadPassword ? " The password is not in it: set PGPASSWORD, or put it in ~/.pgpass." : "";
        var variableNote = sinks.Count > 0 ? VariableNote(connectionJson, sinks) : "";
        CommandLine.Say($"Wrote {path}.{SlotNote(names)}{passwordNote}{variableNote} Next: cdc doctor, and then cdc run.");
        return ExitCode.Success;
    }

    /// <summary>Throws if the connection or a table pattern cannot be parsed, so that no file is written with it.</summary>
    private static void Check(string? connection, string[] tables)
    {
        if (connection is not null)
            _ = ConnectionText.Parse(connection);
        _ = new TableFilter(tables);
    }

    private static void RequireFree(string path, bool replaces)
    {
        if (!replaces && Path.Exists(path))
        {
            throw new CdcException(
                CdcErrorKind.Configuration, $"{path} exists. Name another file with --config, or replace it with --force.");
        }
    }

    private static string SlotNote(PipelineNames names)
    {
        if (!names.AreChecked)
            return $" The server was not reached, so cdc doctor must tell whether the slot \"{names.Slot}\" is free.";
        return names.Slot == "cdc" ? "" : $" Its slot and publication are named \"{names.Slot}\".";
    }

    /// <summary>Names the variables that the new file refers to, and that are not set.</summary>
    private static string VariableNote(string connectionJson, List<StarterSink> sinks)
    {
        var unset = sinks
            .SelectMany(sink => sink.Settings)
            .Where(setting => !setting.IsComment)
            .Select(setting => setting.Json)
            .Prepend(connectionJson)
            .Select(json => Variable().Match(json).Groups["name"].Value)
            .Where(name => name.Length > 0 && Environment.GetEnvironmentVariable(name) is null)
            .Distinct()
            .ToList();
        return unset.Count == 0 ? "" : $" Set {string.Join(" and ", unset)} in the environment.";
    }

    private static void Write(string path, string content)
    {
        try
        {
            File.WriteAllText(path, content);
        }
        catch (Exception e) when (e is IOException or UnauthorizedAccessException)
        {
            throw new CdcException(CdcErrorKind.Failure, $"Cannot write {path}: {e.Message} Name another file with --config.", e);
        }
    }

    [GeneratedRegex(@"[,\s]+")]
    private static partial Regex Separator();

    [GeneratedRegex("""^"\$\{(?<name>\w+)\}"\z""")]
    private static partial Regex Variable();
}
