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
        var head = new Option<string>("--head") { Description = "A head hash from an earlier check, kept elsewhere. It shows a tail that was cut off.", HelpName = "HASH" };
        var command = new Command("verify", "Check the chain, and name the first record that breaks it.") { head, CommandLine.Sink, CommandLine.Json };
        command.SetAction(async (parsed, options, logger) =>
        {
            if (parsed.GetValue(head)?.Trim() is { } given && (given.Length != 64 || !given.All(char.IsAsciiHexDigit)))
                throw new CdcException(CdcErrorKind.Configuration, "--head must be the 64 hex digits that cdc audit verify printed.");
            var (sink, log) = CommandLine.ReaderOf<AuditLog>(parsed, options, "audit");

            // The state comes first, since the log may grow meanwhile.
            var (acknowledged, gaps) = (await RecordOfAsync(options, sink.Name, logger), new List<AuditGap>());
            var verdict = await log.VerifyAsync(parsed.GetValue(head), record => AddGap(record, gaps), CancellationToken.None);
            if (verdict.Problem is null && acknowledged is { AcceptedGap: null } && acknowledged.FaultOf(verdict.End) is { } fault)
                verdict = verdict with { Problem = $"The log {fault}." };
            if (parsed.GetValue(CommandLine.Json))
            {
                JsonLine.Print(json =>
                {
                    json.WriteBoolean("ok", verdict.Problem is null);
                    json.WriteNumber("records", verdict.Records);
                    json.WriteString("head", verdict.Head);
                    json.WriteString("problem", verdict.Problem);
                    json.WriteRaw("gaps", $"[{string.Join(',', gaps.Select(gap => gap.Record))}]");
                });
            }
            else
            {
                CommandLine.Say(verdict.Problem is { } problem ? $"BROKEN after {verdict.Records:N0} sound record(s). {problem}" : $"OK: {verdict.Records:N0} record(s), head {verdict.Head}");
                gaps.ForEach(gap => CommandLine.Say(Describe(gap)));
            }

            return verdict.Problem is null ? ExitCode.Success : ExitCode.Failure;
        });
        return command;
    }

    private static Command History()
    {
        var table = new Argument<string>("TABLE") { Description = "Such as orders or shop.orders." };
        var key = new Argument<string>("KEY") { Description = "Such as 7, or region=eu,id=7, or a JSON object." };
        var at = new Option<string>("--at") { Description = "Stop at this time (ISO 8601, UTC unless it says otherwise), and show the row as it was then.", HelpName = "TIME" };
        var command = new Command("history", "Show who changed what in one row, and when.") { table, key, at, CommandLine.Sink, CommandLine.Json };
        command.SetAction(async (parsed, options, logger) =>
        {
            var until = parsed.GetValue(at) is { } time ? ParseTime(time) : default(DateTime?);
            var history = new RowHistory(new TableFilter([parsed.GetRequiredValue(table)]).Matches, parsed.GetRequiredValue(key), until ?? DateTime.MaxValue);
            var gaps = new List<AuditGap>();
            var verdict = await CommandLine.ReaderOf<AuditLog>(parsed, options, "audit").Reader.VerifyAsync(
                head: null,
                record =>
                {
                    history.Add(record);
                    AddGap(record, gaps);
                },
                CancellationToken.None);
            gaps.ForEach(gap => logger.Notice(Describe(gap)));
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

    /// <summary>What the state says that the log has acknowledged. An auditor may have the log and no state.</summary>
    private static async Task<SinkRecord?> RecordOfAsync(PipelineOptions options, string sink, ILogger logger)
    {
        var why = "There is no state that knows this log.";
        try
        {
            await using var store = options.OpenStateToRead();
            if ((await PipelineState.LoadAsync(store)).Records.GetValueOrDefault(sink) is { } record)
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

    private static string Describe(AuditGap gap) => $"Record {gap.Record:N0} says that changes before {gap.At:u} may be missing. {gap.Cause}";

    // Only year-first forms, since 01/02/2026 could be either month.
    private static DateTime ParseTime(string text) =>
        text is [_, _, _, _, '-', ..] && DateTimeOffset.TryParse(text, CultureInfo.InvariantCulture, DateTimeStyles.AssumeUniversal, out var time)
            ? time.UtcDateTime
            : throw new CdcException(CdcErrorKind.Configuration, "--at is not a time. Write it as 2026-01-05T09:30:00Z.");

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
            history.Steps.ForEach(step => Console.WriteLine(step.Record.GetRawText()));
            return;
        }

        JsonLine.Print(json =>
        {
            json.WriteString("at", until.Value);
            json.WriteRaw("row", history.Row is { } row ? $"{{{string.Join(',', row.Select(column => $"{JsonText.Quote(column.Key)}:{column.Value}"))}}}" : "null");
        });
    }

    private static void PrintText(RowHistory history, DateTime? until)
    {
        foreach (var step in history.Steps)
        {
            CommandLine.Say($"{step.At:yyyy-MM-dd HH:mm:ss.ffffff}Z  {step.Operation}{(step.Context is { } context ? $"  by {context}" : "")}");
            foreach (var (name, before, after) in step.Changes)
                CommandLine.Say(before is null ? $"  + {name}: {Brief(after!)}" : after is null ? $"  - {name}: {Brief(before)}" : $"  ~ {name}: {Brief(before)} → {Brief(after)}");
        }

        if (until is null)
            return;
        CommandLine.Say($"As of {until:yyyy-MM-dd HH:mm:ss.ffffff}Z{(history.Row is null ? " the log has no such row." : ":")}");
        foreach (var (name, value) in history.Row ?? [])
            CommandLine.Say($"    {name}: {Brief(value)}");

        static string Brief(string value) => value.Length <= LongestValue ? value : $"{value[..LongestValue]}… ({value.Length:N0} characters)";
    }
}
