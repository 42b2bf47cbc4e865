using System.CommandLine;
using CdcService.Replication;
using CdcService.Sinks.Sqlite;
using CdcService.Telemetry;

namespace CdcService.Commands;

internal static class SearchCommand
{
    public static Command Create()
    {
        var words = new Argument<string[]>("WORDS")
        {
            Description = "The words to search for. A row must contain all of them.",
            Arity = ArgumentArity.OneOrMore,
        };
        var limit = new Option<int>("--limit")
        {
            Description = "The maximum number of results.",
            HelpName = "N",
            DefaultValueFactory = _ => 10,
        };
        var command = new Command("search", "Search the index of a sqlite sink.") { words, limit, CommandLine.Sink, CommandLine.Json };
        command.SetAction((parsed, options, _) =>
        {
            if (parsed.GetValue(limit) < 1)
                throw new CdcException(CdcErrorKind.Configuration, "--limit must be 1 or more.");

            var index = CommandLine.ReaderOf<SearchIndex>(parsed, options, "sqlite").Reader;
            var query = string.Join(' ', parsed.GetRequiredValue(words));
            var hits = index.Search(query, parsed.GetValue(limit));
            hits.ForEach(parsed.GetValue(CommandLine.Json) ? PrintJson : PrintText);
            if (hits.Count == 0)
                Console.Error.WriteLine("No row has all these words.");
            return Task.FromResult(ExitCode.Success);
        });
        return command;
    }

    private static void PrintJson(SearchHit hit) => JsonLine.Print(json =>
    {
        json.WriteString("schema", hit.Schema);
        json.WriteString("table", hit.Table);
        json.WriteRaw("key", hit.Key);
        json.WriteNumber("score", hit.Score);
        json.WriteString("snippet", hit.Snippet.Replace(SearchHit.MatchStart, '[').Replace(SearchHit.MatchEnd, ']'));
        json.WriteRaw("row", hit.Row);
    });

    private static void PrintText(SearchHit hit)
    {
        // A match is bold and yellow on a terminal, and in brackets anywhere else.
        var start = Console.IsOutputRedirected ? "[" : "\e[1;33m";
        var end = Console.IsOutputRedirected ? "]" : "\e[0m";

        // The snippet is split at the markers around its matches, so every second piece is a match.
        var pieces = hit.Snippet
            .ReplaceLineEndings(" ")
            .Split(SearchHit.MatchStart, SearchHit.MatchEnd)
            .Select(TerminalText.Escape)
            .Select((piece, index) => index % 2 == 1 ? start + piece + end : piece);
        CommandLine.Say($"{hit.Schema}.{hit.Table} {hit.Key}");
        Console.WriteLine("  " + string.Concat(pieces));
    }
}
