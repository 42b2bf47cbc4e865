using System.CommandLine;
using System.Text.Json;
using CdcService.Replication;
using CdcService.Sinks.Audit.Queries;

namespace CdcService.Commands.Audit;

internal static class AuditAsOfCommand
{
    public static Command Create()
    {
        var table = AuditCommand.TableArgument();
        var time = new Argument<string>("TIME") { Description = "The time, such as 2026-01-05T09:30:00Z. A time without a zone is UTC." };
        var command = AnswerWriter.WithOptions(new Command("as-of", "Show a whole table as it was at a time.") { table, time });
        command.SetAction(async (parsed, options, logger) =>
        {
            using var answer = new AnswerWriter(parsed);
            var pattern = parsed.GetRequiredValue(table);
            using var history = new TableHistory(AuditCommand.ParseTime(parsed.GetRequiredValue(time), time.Name));
            var query = new AuditQuery(pattern)
            {
                Archives = parsed.GetValue(AuditCommand.Archives) ?? [],
                Scans = parsed.GetValue(AnswerWriter.Scan),
            };
            var result = await AuditSearch.RunAsync(AuditCommand.LogOf(parsed, options).Options, query, Add, CancellationToken.None);

            // Rows from a log that ends at damage would be those of another time, so none are printed.
            if (result.Problem is null && history.IsKnown)
            {
                result.Notices.AddRange(history.Finish());
                Print(answer, history);
            }

            answer.Finish(result, "reading", logger);
            return history.IsKnown ? ExitCode.Success : throw new CdcException(CdcErrorKind.Failure, KeyText.WhyNotFound(pattern, null));

            bool Add(ReadOnlyMemory<byte> record)
            {
                history.Add(record);
                return true;
            }
        });
        return command;
    }

    private static void Print(AnswerWriter answer, TableHistory history)
    {
        if (answer.IsCsv)
        {
            answer.WriteCsvRows(() => history.Rows().Select(ValuesOf));
            return;
        }

        foreach (var row in history.Rows())
        {
            if (answer.IsJson)
                answer.WriteJson(row);
            else
                answer.WriteText(string.Join("  ", ValuesOf(row).Select(column => $"{column.Key}={AnswerWriter.Brief(column.Value)}")));
        }
    }

    private static OrderedDictionary<string, string> ValuesOf(string row)
    {
        using var document = JsonDocument.Parse(row, new JsonDocumentOptions { MaxDepth = int.MaxValue });
        return AuditEntry.ValuesOf(document.RootElement);
    }
}
