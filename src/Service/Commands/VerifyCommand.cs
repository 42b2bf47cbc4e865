using System.CommandLine;
using CdcService.Replication;
using CdcService.Replication.Monitoring;

namespace CdcService.Commands;

internal static class VerifyCommand
{
    private const int MostListed = 100;

    public static Command Create()
    {
        var repair = new Option<bool>("--repair")
        {
            Description = "Send the rows that differ to the sink again, and then compare again.",
        };
        var command = new Command(
            "verify", "Compare a sink's contents with the source database. The application can keep writing meanwhile.")
        {
            CommandLine.Sink,
            repair,
            CommandLine.Json,
        };
        command.SetAction(async (parsed, options, logger) =>
        {
            var sink = CommandLine.ReaderOf<ISinkReader>(parsed, options, "readable").Sink;
            var asJson = parsed.GetValue(CommandLine.Json);
            var repairs = parsed.GetValue(repair);
            var listed = 0L;
            var result = await new PipelineAdmin(options, logger).VerifyAsync(sink.Name, repairs, Report, Summarise);

            // The JSON output has no verdict. So a failure is logged if the listed differences do not explain it: either
            // there are none, or they are from before the repair.
            if (!asJson)
                CommandLine.Say(result.Verdict);
            else if (!result.IsOk && (listed == 0 || repairs))
                logger.Problem(result.Verdict);
            return result.IsOk ? ExitCode.Success : ExitCode.Failure;

            void Report(RowDifference difference)
            {
                listed++;
                if (asJson)
                    PrintDifference(difference);
                else if (listed <= MostListed)
                    CommandLine.Say($"{NameOf(difference.Kind),-7} {difference.Table} {KeyOf(difference)}");
            }

            void Summarise(IReadOnlyList<TableComparison> tables)
            {
                if (listed > MostListed && !asJson)
                    CommandLine.Say($"… and {listed - MostListed:N0} more. --json lists them all.");
                Action<TableComparison> print = asJson ? PrintJson : PrintText;
                foreach (var table in tables)
                    print(table);
            }
        });
        return command;
    }

    private static string NameOf(DifferenceKind kind) => kind.ToString().ToLowerInvariant();

    private static string KeyOf(RowDifference difference)
    {
        if (difference.Key.Count == 0)
            return "(a row without a key)";
        var parts = Named(difference.Table, difference.Key).Select(part => $"{part.Name}={part.Value}");
        return string.Join(", ", parts);
    }

    /// <summary>Pairs each value of a key with the name of its column.</summary>
    private static IEnumerable<(string Name, string Value)> Named(Table table, IReadOnlyList<string> key)
    {
        // The id of a document that only the sink has may have more parts than the table's key has columns.
        if (key.Count != table.KeyColumns.Count)
            return [("(id)", string.Join(' ', key).Trim())];
        return table.KeyColumns
            .Select(column => column.Name)
            .Zip(key);
    }

    private static void PrintDifference(RowDifference difference) => JsonLine.Print(json =>
    {
        json.WriteString("difference", NameOf(difference.Kind));
        json.WriteString("schema", difference.Table.Schema);
        json.WriteString("table", difference.Table.Name);
        json.WriteStartObject("key");
        foreach (var (name, value) in Named(difference.Table, difference.Key))
            json.WriteString(name, value);
        json.WriteEndObject();
    });

    private static void PrintJson(TableComparison table) => JsonLine.Print(json =>
    {
        json.WriteString("schema", table.Table.Schema);
        json.WriteString("table", table.Table.Name);
        json.WriteNumber("matching", table.Matching);
        json.WriteNumber("inFlight", table.InFlight);
        foreach (var kind in Enum.GetValues<DifferenceKind>())
            json.WriteNumber(NameOf(kind), table.CountOf(kind));
        json.WriteString("skipped", table.Skipped);
    });

    private static void PrintText(TableComparison table)
    {
        if (table.Skipped is { } why)
        {
            CommandLine.Say($"{table.Table}: not compared. {why}");
        }
        else if (table.IsOnlyInSink)
        {
            var extra = table.CountOf(DifferenceKind.Extra);
            CommandLine.Say($"{table.Table}: {extra:N0} extra. The sink has rows of this table, and takes none of that name.");
        }
        else
        {
            var counts = Enum.GetValues<DifferenceKind>().Select(kind => $"{table.CountOf(kind):N0} {NameOf(kind)}");
            var differences = string.Join(", ", counts);
            CommandLine.Say($"{table.Table}: {table.Matching:N0} matching, {differences}, {table.InFlight:N0} in flight");
        }
    }
}
