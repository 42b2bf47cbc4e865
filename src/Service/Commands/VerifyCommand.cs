using System.CommandLine;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Replication.Operations;
using CdcService.Replication.ReadBack;

namespace CdcService.Commands;

internal static class VerifyCommand
{
    private const int MostListed = 100;

    public static Command Create()
    {
        var repair = new Option<bool>("--repair") { Description = "Repair the rows that differ, through the normal delivery path, and compare again." };
        var command = new Command("verify", "Compare a sink with the source, while writes go on.") { CommandLine.Sink, repair, CommandLine.Json };
        command.SetAction(async (parsed, options, logger) =>
        {
            var (sink, reader) = CommandLine.ReaderOf<ISinkReader>(parsed, options, "readable");
            var (asJson, listed) = (parsed.GetValue(CommandLine.Json), 0L);
            var (isOk, verdict) = await new SinkVerification(options, sink, reader, logger).RunAsync(parsed.GetValue(repair), Report, Summarise, CancellationToken.None);
            if (!asJson)
                CommandLine.Say(verdict);
            else if (!isOk && (listed == 0 || parsed.GetValue(repair)))
                logger.Problem(verdict);
            return isOk ? ExitCode.Success : ExitCode.Failure;

            void Report(DifferenceKind kind, Table table, string[] key)
            {
                listed++;
                if (asJson)
                    PrintDifference(kind, table, key);
                else if (listed <= MostListed)
                    CommandLine.Say($"{NameOf(kind),-7} {table} {(key.Length == 0 ? "(a row without a key)" : string.Join(", ", Named(table, key).Select(part => $"{part.Name}={part.Value}")))}");
            }

            void Summarise(List<ComparedTable> tables)
            {
                if (listed > MostListed && !asJson)
                    CommandLine.Say($"… and {listed - MostListed:N0} more. --json lists them all.");
                tables.ForEach(asJson ? PrintJson : PrintText);
            }
        });
        return command;
    }

    private static string NameOf(DifferenceKind kind) => kind.ToString().ToLowerInvariant();

    // An extra document's id may have more parts than the table's key has columns.
    private static IEnumerable<(string Name, string Value)> Named(Table table, string[] key) =>
        key.Length == table.KeyColumns.Count ? table.KeyColumns.Select(column => column.Name).Zip(key) : [("(id)", string.Join(' ', key).Trim())];

    private static void PrintDifference(DifferenceKind kind, Table table, string[] key) => JsonLine.Print(json =>
    {
        json.WriteString("difference", NameOf(kind));
        json.WriteString("schema", table.Schema);
        json.WriteString("table", table.Name);
        json.WriteStartObject("key");
        foreach (var (name, value) in Named(table, key))
            json.WriteString(name, value);
        json.WriteEndObject();
    });

    private static void PrintJson(ComparedTable table) => JsonLine.Print(json =>
    {
        json.WriteString("schema", table.Table.Schema);
        json.WriteString("table", table.Table.Name);
        json.WriteNumber("matching", table.Matching);
        json.WriteNumber("inFlight", table.InFlight);
        foreach (var kind in Enum.GetValues<DifferenceKind>())
            json.WriteNumber(NameOf(kind), table.Differences[(int)kind]);
        json.WriteString("skipped", table.Skipped);
    });

    private static void PrintText(ComparedTable table) => CommandLine.Say(table.Skipped is { } why
        ? $"{table.Table}: not compared. {why}"
        : table.Source is null ? $"{table.Table}: {table.Differences.Sum():N0} extra. The sink has rows of this table, and takes none of that name."
        : $"{table.Table}: {table.Matching:N0} matching, {string.Join(", ", Enum.GetValues<DifferenceKind>().Select(kind => $"{table.Differences[(int)kind]:N0} {NameOf(kind)}"))}, {table.InFlight:N0} in flight");
}
