using System.CommandLine;
using System.CommandLine.Completions;
using CdcService.Telemetry;

namespace CdcService.Commands.Completion;

/// <summary>
/// Answers a shell's script from the definitions of the commands. The script runs <c>cdc __complete =CURRENT WORD...</c>, with the
/// unfinished word first, after a sign that keeps it from being an empty argument. The answer's first line is <c>files</c>,
/// <c>directories</c> or <c>words</c>. Each further line has a word, a tab and a description.
/// </summary>
internal sealed class Completer
{
    public const string Verb = "__complete";

    private readonly ParseResult _parsed;
    private readonly List<Option> _options;
    private readonly TextWriter _output;

    private Completer(RootCommand root, List<string> words, TextWriter output)
    {
        _parsed = root.Parse(words, new ParserConfiguration { ResponseFileTokenReplacer = null });
        _options = [.. _parsed.CommandResult.Command.Options.Union(root.Options.Where(option => option.Recursive))];
        _output = output;
    }

    public static int Answer(RootCommand root, string current, string[] before, TextWriter output)
    {
        // Bash splits --sink=name into three words, and passes quotes and backslashes on.
        var words = before
            .Where(word => word != "=")
            .Select(word => word.Trim('"', '\'').Replace(@"\ ", " ", StringComparison.Ordinal))
            .ToList();
        new Completer(root, words, output).Complete(words.LastOrDefault(), current);
        return ExitCode.Success;
    }

    private void Complete(string? previous, string current)
    {
        var isOption = current.StartsWith('-');
        if (isOption && current.Split('=', 2) is [var name, _] && OptionWithValue(name) is { } joined)
            OfferValues(joined.HelpName, joined.CompletionSources, current, prefix: $"{name}=");
        else if (!isOption && OptionWithValue(previous) is { } pending)
            OfferValues(pending.HelpName, pending.CompletionSources, current);
        else if (!isOption && _parsed.CommandResult.Command.Subcommands is [_, ..] commands)
            OfferWords(commands.Select(command => new CompletionItem(command.Name, detail: command.Description)), current);
        else if (!isOption && NextArgument() is { } argument && (argument.Name == "FILE" || argument.CompletionSources.Count > 0))
            OfferValues(argument.Name, argument.CompletionSources, current);
        else
            OfferWords(_options.Where(MayFollow).Select(option => new CompletionItem(option.Name, detail: option.Description)), current);
    }

    private Option? OptionWithValue(string? name) =>
        _options.Find(option => option.Name == name && option.Arity.MaximumNumberOfValues > 0 && option.ValueType != typeof(bool));

    private Argument? NextArgument() => _parsed.CommandResult.Command.Arguments
        .FirstOrDefault(argument => (_parsed.GetResult(argument)?.Tokens.Count ?? 0) < argument.Arity.MaximumNumberOfValues);

    /// <summary>An option that is on the line already is offered again only if it can be repeated.</summary>
    private bool MayFollow(Option option) => option.ValueType.IsArray || _parsed.GetResult(option) is not { Implicit: false };

    /// <summary>The name that the help shows for a value tells whether it is a path, which the shell completes itself.</summary>
    private void OfferValues(
        string? helpName, List<Func<CompletionContext, IEnumerable<CompletionItem>>> sources, string current, string prefix = "")
    {
        if (helpName is "FILE" or "DIR")
        {
            _output.Write(helpName == "FILE" ? "files\n" : "directories\n");
            return;
        }

        var context = _parsed.GetCompletionContext();
        OfferWords(sources.SelectMany(source => source(context)), current, prefix);
    }

    private void OfferWords(IEnumerable<CompletionItem> items, string current, string prefix = "")
    {
        _output.Write("words\n");
        foreach (var item in items.Where(item => (prefix + item.Label).StartsWith(current, StringComparison.Ordinal)))
        {
            var firstSentence = (item.Detail ?? "").Split(". ")[0].TrimEnd('.');
            _output.Write($"{prefix}{item.Label}\t{TerminalText.Escape(firstSentence)}\n");
        }
    }
}
