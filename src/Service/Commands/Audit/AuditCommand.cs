using System.CommandLine;
using System.Globalization;
using CdcService.Replication;
using CdcService.Sinks.Audit;

namespace CdcService.Commands.Audit;

/// <summary>The command <c>audit</c>, and what its subcommands share.</summary>
internal static class AuditCommand
{
    public static Option<string[]> Archives { get; } =
        PathOption<string[]>("--archive", "DIR", "An archive of pruned records to include. You can repeat this option.");

    public static Option<string> PublicKey { get; } =
        PathOption<string>("--public-key", "FILE", "A PEM file with the public keys for checking the log's signatures.");

    public static Command Create() => new("audit", "Check, query and prune the audit log.")
    {
        AuditVerifyCommand.Create(),
        AuditHistoryCommand.Create(),
        AuditLogCommand.Create(),
        AuditAsOfCommand.Create(),
        AuditRemovalCommands.Prune(),
        AuditRemovalCommands.Erase(),
        Index(),
    };

    public static Argument<string> TableArgument() => new("TABLE") { Description = "The table, such as orders or shop.orders." };

    public static Argument<string> KeyArgument() => new("KEY")
    {
        Description = "The row's key, such as 7, or region=eu,id=7, or a JSON object.",
    };

    public static Option<string> TimeOption(string name, string description) => new(name) { Description = description, HelpName = "TIME" };

    /// <summary>An empty path is refused, since it mostly comes from a shell variable that is not set.</summary>
    public static Option<T> PathOption<T>(string name, string helpName, string description)
    {
        var option = new Option<T>(name) { Description = description, HelpName = helpName };
        option.Validators.Add(result =>
        {
            if (result.Tokens.Any(token => token.Value.Length == 0))
                result.AddError($"{name} is empty. Give it a path.");
        });
        return option;
    }

    public static AuditLog LogOf(ParseResult parsed, PipelineOptions options) =>
        CommandLine.ReaderOf<AuditLog>(parsed, options, "audit").Reader;

    public static DateTime? TimeOf(ParseResult parsed, Option<string> option) =>
        parsed.GetValue(option) is { } text ? ParseTime(text, option.Name) : null;

    public static DateTime ParseTime(string text, string name)
    {
        // Only forms that start with the year are accepted, because 01/02/2026 could be in January or in February.
        var startsWithYear = text is [_, _, _, _, '-', ..];
        if (startsWithYear && DateTimeOffset.TryParse(text, CultureInfo.InvariantCulture, DateTimeStyles.AssumeUniversal, out var time))
            return time.UtcDateTime;
        throw new CdcException(CdcErrorKind.Configuration, $"{name} is not a time. Write it as 2026-01-05T09:30:00Z.");
    }

    private static Command Index()
    {
        var command = new Command(
            "index", "Check the log and rebuild its index. For a log in a table, add the columns and indexes that queries use.")
        {
            CommandLine.Sink,
        };
        command.SetAction(async (parsed, options, _) =>
        {
            var verdict = await LogOf(parsed, options).RebuildIndexAsync(CancellationToken.None);
            if (verdict.Problem is { } problem)
                throw new CdcException(CdcErrorKind.Failure, $"The log is damaged, and was not indexed. {problem}");
            CommandLine.Say($"Indexed {verdict.Records:N0} record(s).");
            return ExitCode.Success;
        });
        return command;
    }
}
