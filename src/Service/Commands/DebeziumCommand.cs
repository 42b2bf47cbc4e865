using System.CommandLine;
using System.Diagnostics;
using System.Runtime.InteropServices;
using System.Text.RegularExpressions;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Operations;
using CdcService.Sinks;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands;

internal static class DebeziumCommand
{
    private static readonly Option<string> Duration = new("--duration")
    {
        Description = "How long to collect changes. The default is 1min, or no limit with --records. Ctrl-C ends it early.",
        HelpName = "TIME",
    };

    private static readonly Option<int?> Records = new("--records")
    {
        Description = "Stop after about this many records.",
        HelpName = "COUNT",
    };

    private static readonly Option<string> Wait = new("--wait")
    {
        Description = "How long to wait afterwards for Debezium to write its records. The default is 30s.",
        HelpName = "TIME",
    };

    private static readonly Option<string> Topics = new("--topics")
    {
        Description = "A regular expression for more of the connector's topics, if it routes records away from its prefix.",
        HelpName = "REGEX",
    };

    private static readonly Option<string[]> Ignore = new("--ignore")
    {
        Description = "A field to leave out of the comparison, by its name in the report. You can repeat this option.",
        HelpName = "FIELD",
    };

    private static readonly Option<bool> Values = new("--values") { Description = "Print values from rows, which may be confidential." };

    public static Command Create()
    {
        const string description = "Compare a running connector's records with those that cdc would write for the same changes. "
            + "It writes nothing to Kafka, and leaves nothing behind.";
        var compare = new Command("compare", description)
        {
            CommandLine.Sink, Duration, Records, Wait, Topics, Ignore, Values, CommandLine.Json,
        };
        compare.SetAction(CompareAsync);
        return new Command("debezium", "Check that cdc can replace a Debezium connector.") { compare };
    }

    private static async Task<int> CompareAsync(ParseResult parsed, PipelineOptions options, ILogger logger)
    {
        var records = parsed.GetValue(Records);
        if (records < 1)
            throw new CdcException(CdcErrorKind.Configuration, "--records must be at least 1.");
        var duration = TimeOf(parsed, Duration) ?? (records is null ? TimeSpan.FromMinutes(1) : TimeSpan.MaxValue);
        var patience = TimeOf(parsed, Wait) ?? TimeSpan.FromSeconds(30);
        using var comparison = new DebeziumComparison(SinkOf(parsed, options))
        {
            Topics = TopicsOf(parsed),
            IgnoredFields = parsed.GetValue(Ignore) ?? [],
            ShowsValues = parsed.GetValue(Values),
        };

        // A signal ends the window if that is open, and otherwise the command, which still drops what it made.
        using var abort = new CancellationTokenSource();
        var isOpen = false;
        PosixSignalRegistration[] signals = [.. new[] { PosixSignal.SIGINT, PosixSignal.SIGTERM, PosixSignal.SIGHUP }.Select(Handle)];
        try
        {
            comparison.Begin();
            var (start, end) = await Tail.SampleAsync(options.Source, comparison.Sink, CollectAsync, logger, abort.Token);
            var result = comparison.Finish(start, end, patience, abort.Token);
            Print(result, comparison.IgnoredFields, parsed.GetValue(CommandLine.Json));
            return result.IsAlike ? ExitCode.Success : ExitCode.Failure;
        }
        catch (OperationCanceledException) when (abort.IsCancellationRequested)
        {
            throw new CdcException(CdcErrorKind.Failure, "The comparison was stopped, and has no result.");
        }
        finally
        {
            Array.ForEach(signals, signal => signal.Dispose());
        }

        async Task CollectAsync(CancellationToken token)
        {
            Volatile.Write(ref isOpen, true);
            await Console.Error.WriteLineAsync("Collecting changes. Ctrl+C ends that, and compares them.");
            var clock = Stopwatch.StartNew();
            var most = records ?? int.MaxValue;
            while (Volatile.Read(ref isOpen) && clock.Elapsed < duration && !comparison.IsFull && comparison.Rendered < most)
                await Task.Delay(TimeSpan.FromMilliseconds(20), token);
            Volatile.Write(ref isOpen, false);
            comparison.EndWindow();
        }

        PosixSignalRegistration Handle(PosixSignal signal) => PosixSignalRegistration.Create(signal, context =>
        {
            context.Cancel = true;
            var wasOpen = Interlocked.Exchange(ref isOpen, false);
            if (!wasOpen || signal != PosixSignal.SIGINT)
                abort.Cancel();
        });
    }

    private static SinkRegistration SinkOf(ParseResult parsed, PipelineOptions options)
    {
        var candidates = options.Sinks.Where(DebeziumComparison.CanCompare).ToList();
        var wanted = parsed.GetValue(CommandLine.Sink);
        if (candidates.FindAll(sink => wanted is null || sink.Name == wanted) is [var chosen])
            return chosen;
        var problem = candidates.Count == 0
            ? "The configuration has no Kafka sink in Debezium's format. Make one with cdc import debezium."
            : $"Name one of these sinks with --sink: {string.Join(", ", candidates.Select(sink => sink.Name))}.";
        throw new CdcException(CdcErrorKind.Configuration, problem);
    }

    private static TimeSpan? TimeOf(ParseResult parsed, Option<string> option)
    {
        if (parsed.GetValue(option) is not { } text)
            return null;
        return Units.Duration(text)
            ?? throw new CdcException(CdcErrorKind.Configuration, $"{option.Name} must be a duration, such as 30s or 5min.");
    }

    private static Regex? TopicsOf(ParseResult parsed)
    {
        try
        {
            return parsed.GetValue(Topics) is { } pattern ? new Regex($@"\A(?:{pattern})\z", RegexOptions.NonBacktracking) : null;
        }
        catch (Exception e) when (e is ArgumentException or NotSupportedException)
        {
            throw new CdcException(CdcErrorKind.Configuration, "--topics must be a regular expression without lookarounds.", e);
        }
    }

    private static void Print(ComparisonResult result, IReadOnlyList<string> ignored, bool asJson)
    {
        var verdict = ignored.Count == 0 ? result.Verdict : $"{result.Verdict} Left out by --ignore: {string.Join(", ", ignored)}.";
        Action<ComparedRecords> print = asJson ? PrintJson : PrintText;
        foreach (var table in result.Tables)
            print(table);
        if (!asJson)
        {
            CommandLine.Say(verdict);
            return;
        }

        JsonLine.Print(json =>
        {
            json.WriteBoolean("isAlike", result.IsAlike);
            json.WriteString("verdict", verdict);
        });
    }

    private static void PrintText(ComparedRecords table)
    {
        CommandLine.Say($"{table.Table}: {table.Alike:N0} alike, {table.Different:N0} different, {table.OnlyDebezium:N0} only Debezium's, "
            + $"{table.OnlyCdc:N0} only cdc's, {table.NotCompared:N0} not compared");
        foreach (var each in table.Differences)
            CommandLine.Say($"  {each.Field}: Debezium has {each.Debezium}, cdc {each.Cdc} ({each.Records:N0}, first in {each.Place})");
    }

    private static void PrintJson(ComparedRecords table)
    {
        foreach (var difference in table.Differences)
        {
            JsonLine.Print(json =>
            {
                json.WriteString("table", table.Table);
                json.WriteString("field", difference.Field);
                json.WriteNumber("records", difference.Records);
                json.WriteString("debezium", difference.Debezium);
                json.WriteString("cdc", difference.Cdc);
                json.WriteString("first", difference.Place);
            });
        }

        JsonLine.Print(json =>
        {
            json.WriteString("table", table.Table);
            json.WriteNumber("alike", table.Alike);
            json.WriteNumber("different", table.Different);
            json.WriteNumber("onlyDebezium", table.OnlyDebezium);
            json.WriteNumber("onlyCdc", table.OnlyCdc);
            json.WriteNumber("notCompared", table.NotCompared);
        });
    }
}
