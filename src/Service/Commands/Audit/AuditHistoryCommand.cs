using System.CommandLine;
using CdcService.Replication;
using CdcService.Sinks;
using CdcService.Sinks.Audit.Queries;

namespace CdcService.Commands.Audit;

internal static class AuditHistoryCommand
{
    public static Command Create()
    {
        var table = AuditCommand.TableArgument();
        var key = AuditCommand.KeyArgument();
        var at = AuditCommand.TimeOption(
            "--at", "Stop at this time, and show the row as it was then. A time without a zone is UTC.");
        var command = AnswerWriter.WithOptions(new Command("history", "Show who changed what in one row, and when.") { table, key, at });
        command.SetAction(async (parsed, options, logger) =>
        {
            using var answer = new AnswerWriter(parsed);
            var until = AuditCommand.TimeOf(parsed, at);
            var pattern = parsed.GetRequiredValue(table);
            var query = new AuditQuery(pattern)
            {
                Key = new KeyText(parsed.GetRequiredValue(key)),
                Archives = parsed.GetValue(AuditCommand.Archives) ?? [],
                Scans = parsed.GetValue(AnswerWriter.Scan),
            };
            var log = AuditCommand.LogOf(parsed, options).Options;
            var history = new RowHistory(query.Key, until ?? DateTime.MaxValue);
            var result = await AuditSearch.RunAsync(log, query, Add, CancellationToken.None);

            Print(answer, history, until);
            if (result.HasErasures && history.EndsUnerasable)
                result.Notices.Add(RowHistory.MayBeStale);
            answer.Finish(result, "this history", logger);
            if (history.Steps.Count > 0 || until is not null)
                return ExitCode.Success;
            var known = history.KeyColumns is null ? await ProbeAsync(log, pattern) : history;
            var why = known is { KeyColumns: null, HasErased: true }
                ? $"Every record of {pattern} was erased."
                : KeyText.WhyNotFound(pattern, known.KeyColumns);
            throw new CdcException(CdcErrorKind.Failure, why);

            bool Add(ReadOnlyMemory<byte> record)
            {
                history.Add(record);
                return true;
            }
        });
        return command;
    }

    /// <summary>The index may have led to no record of the table at all, so its key is looked up by itself.</summary>
    private static async Task<RowHistory> ProbeAsync(AuditSinkOptions log, string pattern)
    {
        var probe = new RowHistory(new KeyText(""), DateTime.MinValue);
        await AuditSearch.RunAsync(log, new AuditQuery(pattern), Add, CancellationToken.None);
        return probe;

        bool Add(ReadOnlyMemory<byte> record)
        {
            probe.Add(record);
            return probe.KeyColumns is null;
        }
    }

    private static void Print(AnswerWriter answer, RowHistory history, DateTime? until)
    {
        if (until is { } time && answer.IsJson)
        {
            answer.WriteJson(JsonLine.Of(json =>
            {
                json.WriteString("at", time);
                json.WriteRaw("row", history.Row is { } row ? TableHistory.ToJson(row) : "null");
            }));
            return;
        }

        if (until is not null && answer.IsCsv)
        {
            answer.WriteCsvRows(() => history.Row is { } row ? [row] : []);
            return;
        }

        answer.BeginEntries();
        history.Steps.ForEach(step => answer.WriteEntry(step, namesRow: false));
        if (until is null)
            return;
        answer.WriteText($"As of {AnswerWriter.Stamp(until.Value)}{(history.Row is null ? " the log has no such row." : ":")}");
        foreach (var (name, value) in history.Row ?? [])
            answer.WriteText($"    {name}: {AnswerWriter.Brief(value)}");
    }
}
