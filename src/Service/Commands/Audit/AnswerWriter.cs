using System.CommandLine;
using System.Text;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Sinks.Audit.Queries;
using CdcService.Telemetry;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands.Audit;

/// <summary>Prints the answer to a question about an audit log, as text, JSON Lines or CSV.</summary>
internal sealed class AnswerWriter : IDisposable
{
    private const int LongestValue = 200;

    private readonly StreamWriter _output = new(Console.OpenStandardOutput(), new UTF8Encoding(false), 64 * 1024) { NewLine = "\n" };

    public AnswerWriter(ParseResult parsed)
    {
        IsJson = parsed.GetValue(CommandLine.Json);
        IsCsv = parsed.GetValue(AsCsv);
        if (IsJson && IsCsv)
            throw new CdcException(CdcErrorKind.Configuration, "Give --json or --csv, not both.");
    }

    public static Option<bool> AsCsv { get; } = new("--csv")
    {
        Description = "Print CSV. Values are escaped so that a spreadsheet runs none as a formula.",
    };

    public static Option<bool> Scan { get; } = new("--scan") { Description = "Read and check the whole log instead of using its index." };

    public bool IsJson { get; }

    public bool IsCsv { get; }

    /// <summary>Adds the options that every question has.</summary>
    public static Command WithOptions(Command command)
    {
        Option[] options = [AuditCommand.Archives, Scan, CommandLine.Sink, CommandLine.Json, AsCsv];
        Array.ForEach(options, command.Add);
        return command;
    }

    public static string Stamp(DateTime time) => $"{time:yyyy-MM-dd HH:mm:ss.ffffff}Z";

    public static string Brief(string value) =>
        value.Length <= LongestValue ? value : $"{value[..LongestValue]}… ({value.Length:N0} characters)";

    public void WriteText(string line) => _output.WriteLine(TerminalText.Escape(line));

    public void WriteJson(string json) => _output.WriteLine(json);

    public void WriteCsv(IEnumerable<string> cells)
    {
        var line = string.Join(',', cells);
        _output.Write(Console.IsOutputRedirected ? line : TerminalText.Escape(line));
        _output.Write("\r\n");
    }

    public void BeginEntries()
    {
        if (IsCsv)
            WriteCsv(["record", "time", "operation", "table", "key", "transaction", "context", "column", "old", "new", "text"]);
    }

    /// <param name="entry">A record.</param>
    /// <param name="namesRow">Whether the text form says which table and row the record is about.</param>
    public void WriteEntry(AuditEntry entry, bool namesRow)
    {
        if (IsJson)
            WriteJson(entry.Json);
        else if (IsCsv)
            WriteCsvEntry(entry);
        else
            WriteTextEntry(entry, namesRow);
    }

    /// <summary>Prints a table's rows, each a map from a column's name to its JSON.</summary>
    public void WriteCsvRows(Func<IEnumerable<OrderedDictionary<string, string>>> rows)
    {
        var columns = rows().SelectMany(row => row.Keys).Distinct().ToList();
        if (columns.Count > 0)
            WriteCsv(columns.Select(Csv.OfText));
        foreach (var row in rows())
            WriteCsv(columns.Select(name => Csv.OfJson(row.GetValueOrDefault(name))));
    }

    /// <summary>Says what the answer lacks, and throws if it ended at damage.</summary>
    public void Finish(SearchResult result, string what, ILogger logger)
    {
        _output.Flush();
        result.Notices.ForEach(logger.Notice);
        if (result.Problem is { } problem)
            throw new CdcException(CdcErrorKind.Failure, $"The log is damaged, so {what} ends there: {problem}");
    }

    public void Dispose() => _output.Dispose();

    /// <summary>Each column that changed gets a line, so that a spreadsheet can filter by it.</summary>
    private void WriteCsvEntry(AuditEntry entry)
    {
        string[] start =
        [
            $"{entry.Seq}", $"{entry.At:yyyy-MM-ddTHH:mm:ss.ffffffZ}", Csv.OfText(entry.Operation), Csv.OfText(entry.Table),
            Csv.OfText(entry.Key), $"{entry.Xid}", Csv.OfText(entry.Context),
        ];
        var text = Csv.OfText(entry.IsErased ? "erased" : entry.Text);
        foreach (var change in entry.Changes.DefaultIfEmpty())
            WriteCsv([.. start, Csv.OfText(change?.Name), Csv.OfJson(change?.Before), Csv.OfJson(change?.After), text]);
    }

    private void WriteTextEntry(AuditEntry entry, bool namesRow)
    {
        var key = entry.IsErased ? "(erased)" : Brief(entry.Key ?? "");
        var row = namesRow && entry.Table is not null ? $"  {entry.Table} {key}".TrimEnd() : "";
        var transaction = namesRow && entry.Xid is { } xid ? $"  transaction {xid}" : "";
        var author = entry.Context is { } context ? $"  by {context}" : "";
        WriteText($"{Stamp(entry.At)}  {entry.Operation}{row}{transaction}{author}");
        if (entry.Text is { } text)
            WriteText($"  {Brief(text)}");
        foreach (var (name, before, after) in entry.Changes)
        {
            if (before is null)
                WriteText($"  + {name}: {Brief(after!)}");
            else if (after is null)
                WriteText($"  - {name}: {Brief(before)}");
            else
                WriteText($"  ~ {name}: {Brief(before)} → {Brief(after)}");
        }
    }
}
