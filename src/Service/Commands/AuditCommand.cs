using System.CommandLine;
using System.Globalization;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.State;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Formats;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands;

internal static class AuditCommand
{
    private const int LongestValue = 200;

    public static Command Create() => new("audit", "Check and query the audit log.") { Verify(), History() };

    private static Command Verify()
    {
        var head = new Option<string>("--head")
        {
            Description = "A head hash from an earlier check, kept elsewhere. It shows a tail that was cut off.",
            HelpName = "HASH",
        };
        var command = new Command("verify", "Check the chain, and name the first record that breaks it.")
        {
            head,
            CommandLine.Sink,
            CommandLine.Json,
        };
        command.SetAction(async (parsed, options, logger) =>
        {
            if (parsed.GetValue(head)?.Trim() is { } given && (given.Length != 64 || !given.All(char.IsAsciiHexDigit)))
                throw new CdcException(CdcErrorKind.Configuration, "--head must be the 64 hex digits that cdc audit verify printed.");
            var (sink, log) = CommandLine.ReaderOf<AuditLog>(parsed, options, "audit");

            // The state is read first, because a running service may append meanwhile. A state that was read after the log
            // could be ahead of it, and the log would seem to have lost its end.
            var acknowledged = await RecordOfAsync(options, sink.Name, logger);
            var gaps = new List<AuditGap>();
            var verdict = await log.VerifyAsync(parsed.GetValue(head), record => AddGap(record, gaps), CancellationToken.None);
            if (verdict.Problem is null && acknowledged is { AcceptedGap: null } && acknowledged.FaultOf(verdict.End) is { } fault)
                verdict = verdict with { Problem = $"The log {fault}." };

            if (parsed.GetValue(CommandLine.Json))
            {
                var gapRecords = string.Join(',', gaps.Select(gap => gap.Record));
                JsonLine.Print(json =>
                {
                    json.WriteBoolean("ok", verdict.Problem is null);
                    json.WriteNumber("records", verdict.Records);
                    json.WriteString("head", verdict.Head);
                    json.WriteString("problem", verdict.Problem);
                    json.WriteRaw("gaps", $"[{gapRecords}]");
                });
            }
            else
            {
                CommandLine.Say(verdict.Problem is { } problem
                    ? $"BROKEN after {verdict.Records:N0} sound record(s). {problem}"
                    : $"OK: {verdict.Records:N0} record(s), head {verdict.Head}");
                foreach (var gap in gaps)
                    CommandLine.Say(Describe(gap));
            }

            return verdict.Problem is null ? ExitCode.Success : ExitCode.Failure;
        });
        return command;
    }

    private static Command History()
    {
        var table = new Argument<string>("TABLE") { Description = "Such as orders or shop.orders." };
        var key = new Argument<string>("KEY") { Description = "Such as 7, or region=eu,id=7, or a JSON object." };
        var at = new Option<string>("--at")
        {
            Description = "Stop at this time (ISO 8601, UTC unless it says otherwise), and show the row as it was then.",
            HelpName = "TIME",
        };
        var command = new Command("history", "Show who changed what in one row, and when.")
        {
            table,
            key,
            at,
            CommandLine.Sink,
            CommandLine.Json,
        };
        command.SetAction(async (parsed, options, logger) =>
        {
            var until = parsed.GetValue(at) is { } time ? ParseTime(time) : default(DateTime?);
            var filter = new TableFilter([parsed.GetRequiredValue(table)]);
            var history = new RowHistory(filter.Matches, parsed.GetRequiredValue(key), until ?? DateTime.MaxValue);
            var gaps = new List<AuditGap>();
            var log = CommandLine.ReaderOf<AuditLog>(parsed, options, "audit").Reader;
            var verdict = await log.VerifyAsync(
                head: null,
                record =>
                {
                    history.Add(record);
                    AddGap(record, gaps);
                },
                CancellationToken.None);
            foreach (var gap in gaps)
                logger.Notice(Describe(gap));

            if (parsed.GetValue(CommandLine.Json))
                PrintJson(history, until);
            else
                PrintText(history, until);

            if (verdict.Problem is { } problem)
                throw new CdcException(CdcErrorKind.Failure, $"The log is damaged, so this history ends there: {problem}");
            if (history.Steps.Count == 0 && until is null)
                throw new CdcException(CdcErrorKind.Failure, NothingFound(parsed.GetRequiredValue(table), history.KeyColumns));
            return ExitCode.Success;
        });
        return command;
    }

    /// <summary>
    /// Reads from the pipeline's state what the log has acknowledged. An auditor may have the log but not the state, so a
    /// state that is missing or unreadable gives only a notice and null.
    /// </summary>
    private static async Task<SinkRecord?> RecordOfAsync(PipelineOptions options, string sink, ILogger logger)
    {
        var why = "There is no state that knows this log.";
        try
        {
            await using var store = options.OpenStateToRead();
            var state = await PipelineState.LoadAsync(store);
            if (state.Records.GetValueOrDefault(sink) is { } record)
                return record;
        }
        catch (CdcException e)
        {
            why = e.Message;
        }

        logger.Notice($"{why.TrimEnd('.')}. So only --head can show records that were cut off its end.");
        return null;
    }

    private static void AddGap(StoredRecord record, List<AuditGap> gaps)
    {
        if (AuditGap.In(record.Bytes.Span) is { } gap)
            gaps.Add(gap);
    }

    private static string Describe(AuditGap gap) =>
        $"Record {gap.Record:N0} says that changes before {gap.At:u} may be missing. {gap.Cause}";

    private static DateTime ParseTime(string text)
    {
        // Only forms that start with the year are accepted, because 01/02/2026 could be in January or in February.
        var startsWithYear = text is [_, _, _, _, '-', ..];
        if (startsWithYear && DateTimeOffset.TryParse(text, CultureInfo.InvariantCulture, DateTimeStyles.AssumeUniversal, out var time))
            return time.UtcDateTime;
        throw new CdcException(CdcErrorKind.Configuration, "--at is not a time. Write it as 2026-01-05T09:30:00Z.");
    }

    private static string NothingFound(string table, string[]? keyColumns) => keyColumns switch
    {
        null => $"The log has no record of the table {table}. Names match by exact case.",
        [] => $"{table} has no key, so its rows have no history of their own.",
        _ => $"The log has no record of that key. The key of {table} is ({string.Join(", ", keyColumns)}).",
    };

    private static void PrintJson(RowHistory history, DateTime? until)
    {
        if (until is null)
        {
            foreach (var step in history.Steps)
                Console.WriteLine(step.Record.GetRawText());
            return;
        }

        JsonLine.Print(json =>
        {
            json.WriteString("at", until.Value);
            json.WriteRaw("row", history.Row is { } row ? ToJson(row) : "null");
        });

        // The row's values are JSON text already, so only the names need quoting.
        static string ToJson(OrderedDictionary<string, string> row)
        {
            var members = row.Select(column => $"{JsonText.Quote(column.Key)}:{column.Value}");
            return "{" + string.Join(',', members) + "}";
        }
    }

    private static void PrintText(RowHistory history, DateTime? until)
    {
        foreach (var step in history.Steps)
        {
            var author = step.Context is { } context ? $"  by {context}" : "";
            CommandLine.Say($"{step.At:yyyy-MM-dd HH:mm:ss.ffffff}Z  {step.Operation}{author}");
            foreach (var (name, before, after) in step.Changes)
            {
                if (before is null)
                    CommandLine.Say($"  + {name}: {Brief(after!)}");
                else if (after is null)
                    CommandLine.Say($"  - {name}: {Brief(before)}");
                else
                    CommandLine.Say($"  ~ {name}: {Brief(before)} → {Brief(after)}");
            }
        }

        if (until is null)
            return;
        var ending = history.Row is null ? " the log has no such row." : ":";
        CommandLine.Say($"As of {until:yyyy-MM-dd HH:mm:ss.ffffff}Z{ending}");
        foreach (var (name, value) in history.Row ?? [])
            CommandLine.Say($"    {name}: {Brief(value)}");

        static string Brief(string value) =>
            value.Length <= LongestValue ? value : $"{value[..LongestValue]}… ({value.Length:N0} characters)";
    }
}
