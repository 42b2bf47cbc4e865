using System.CommandLine;
using CdcService.Replication;
using CdcService.Sinks.Audit;
using CdcService.Sinks.Audit.Checking;
using CdcService.Sinks.Audit.Queries;
using CdcService.Sinks.Audit.Signing;
using Microsoft.Extensions.Logging;

namespace CdcService.Commands.Audit;

internal static class AuditLogCommand
{
    private const int DefaultInReport = 2000, MostInReport = 50_000;

    private static readonly Option<string> Table = new("--table")
    {
        Description = "Show only this table, or the tables that match this pattern.",
        HelpName = "TABLE",
    };
    private static readonly Option<string> Since = AuditCommand.TimeOption("--since", "Show only the records from this time on.");
    private static readonly Option<string> Until = AuditCommand.TimeOption("--until", "Show only the records up to this time.");
    private static readonly Option<uint?> Transaction = new("--transaction")
    {
        Description = "Show only the transaction with this id.",
        HelpName = "XID",
    };

    private static readonly Option<string[]> Context = new("--context")
    {
        Description = "Show only the records whose context has this value, such as user=ann. You can repeat this option.",
        HelpName = "NAME=VALUE",
    };

    private static readonly Option<int?> Limit = new("--limit")
    {
        Description = $"Stop after this many records. With --html, the default is {DefaultInReport} and the maximum is {MostInReport}.",
        HelpName = "N",
    };

    private static readonly Option<string> Html = new("--html")
    {
        Description = "Check the whole log, and write the records and the result as an HTML report, to this file or to standard output.",
        HelpName = "FILE",
        Arity = ArgumentArity.ZeroOrOne,
    };

    public static Command Create()
    {
        var command = AnswerWriter.WithOptions(new Command("log", "List records by table, time, transaction or context.")
        {
            Table, Since, Until, Transaction, Context, Limit, Html, AuditCommand.PublicKey,
        });
        command.SetAction((parsed, options, logger) =>
        {
            if (parsed.GetValue(Limit) < 1)
                throw Invalid("--limit must be 1 or more.");
            return parsed.GetResult(Html) is null ? ListAsync(parsed, options, logger) : ReportAsync(parsed, options, logger);
        });
        return command;
    }

    private static async Task<int> ListAsync(ParseResult parsed, PipelineOptions options, ILogger logger)
    {
        if (parsed.GetValue(AuditCommand.PublicKey) is not null)
            throw Invalid("--public-key goes with --html. To check the signatures alone, run cdc audit verify.");
        using var answer = new AnswerWriter(parsed);
        var query = QueryOf(parsed);
        var log = AuditCommand.LogOf(parsed, options).Options;
        var left = parsed.GetValue(Limit) ?? long.MaxValue;
        answer.BeginEntries();
        answer.Finish(await AuditSearch.RunAsync(log, query, Print, CancellationToken.None), "this list", logger);
        return ExitCode.Success;

        bool Print(ReadOnlyMemory<byte> record)
        {
            answer.WriteEntry(new AuditEntry(record), namesRow: true);
            return --left > 0;
        }
    }

    private static async Task<int> ReportAsync(ParseResult parsed, PipelineOptions options, ILogger logger)
    {
        if (parsed.GetValue(CommandLine.Json) || parsed.GetValue(AnswerWriter.AsCsv))
            throw Invalid("Give one of --html, --json and --csv.");
        if (parsed.GetValue(Limit) > MostInReport)
            throw Invalid($"A page holds at most {MostInReport:N0} records. Narrow the question, or use --csv.");
        var query = QueryOf(parsed);
        var (sink, log) = CommandLine.ReaderOf<AuditLog>(parsed, options, "audit");
        var publicKeys = parsed.GetValue(AuditCommand.PublicKey) is { } key ? SigningKey.LoadPublic(key) : null;
        var request = new VerifyRequest { PublicKeys = publicKeys };
        var report = new AuditReport(sink.Name, Describe(query, parsed.GetValue(Table)), parsed.GetValue(Limit) ?? DefaultInReport);
        List<string> notices = [];
        var verdict = await AuditVerifyCommand.AgainstStateAsync(options, sink.Name, logger, async () =>
        {
            var (result, checkedLog) = await AuditSearch.RunAndVerifyAsync(log.Options, query, request, report.Add, CancellationToken.None);
            notices = result.Notices;
            return checkedLog;
        });

        await using (var page = new StreamWriter(parsed.GetValue(Html) is [_, ..] path ? File.Create(path) : Console.OpenStandardOutput()))
            report.Write(page, verdict, notices);
        if (verdict.Problem is { } problem)
            throw new CdcException(CdcErrorKind.Failure, $"The log is damaged, and the page says so: {problem}");
        return ExitCode.Success;
    }

    private static AuditQuery QueryOf(ParseResult parsed)
    {
        var context = new Dictionary<string, string>();
        foreach (var member in parsed.GetValue(Context) ?? [])
        {
            if (member.Split('=', 2) is not [var name, var value] || !context.TryAdd(name, value))
                throw Invalid("Write each --context as NAME=VALUE, such as user=ann, with each name once.");
        }

        var query = new AuditQuery(parsed.GetValue(Table))
        {
            Since = AuditCommand.TimeOf(parsed, Since),
            Until = AuditCommand.TimeOf(parsed, Until),
            Xid = parsed.GetValue(Transaction),
            Context = context,
            Archives = parsed.GetValue(AuditCommand.Archives) ?? [],
            Scans = parsed.GetValue(AnswerWriter.Scan),
        };
        return query.Since > query.Until ? throw Invalid("--since is later than --until. Swap them.") : query;
    }

    private static List<string> Describe(AuditQuery query, string? table)
    {
        string?[] conditions =
        [
            table is null ? null : $"table {table}",
            query.Since is { } since ? $"from {since:u}" : null,
            query.Until is { } until ? $"until {until:u}" : null,
            query.Xid is { } xid ? $"transaction {xid}" : null,
            .. query.Context.Select(member => $"{member.Key} = {member.Value}"),
        ];
        return [.. conditions.OfType<string>()];
    }

    private static CdcException Invalid(string problem) => new(CdcErrorKind.Configuration, problem);
}
