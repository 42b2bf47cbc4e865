using System.CommandLine;
using CdcService.Configuration;
using CdcService.Replication;
using CdcService.Replication.Monitoring;
using CdcService.Sinks.Audit.Removal;
using CdcService.Telemetry;

namespace CdcService.Commands.Audit;

/// <summary>The commands that take something out of an audit log.</summary>
internal static class AuditRemovalCommands
{
    private const int LongestText = 2000;

    private static readonly Option<string> By = new("--by")
    {
        Description = "The name that the log records as responsible. The default is your user and machine.",
        HelpName = "NAME",
    };

    public static Command Prune()
    {
        var before = AuditCommand.TimeOption(
            "--before", "Remove the records from before this time. The default follows from the sink's retention.");
        var archive = AuditCommand.PathOption<string>(
            "--archive", "DIR", "Move the records to this directory. The default is the sink's archive. With neither, cdc deletes them.");
        var command = new Command(
            "prune", "Remove the oldest records. The log gets a record of the removal.") { before, archive, By, CommandLine.Sink };
        command.SetAction(async (parsed, options, logger) =>
        {
            var log = AuditCommand.LogOf(parsed, options).Options;
            var time = AuditCommand.TimeOf(parsed, before) ?? DateTime.UtcNow - log.Retention
                ?? throw new CdcException(CdcErrorKind.Configuration, "Give --before TIME, or set the sink's retention.");
            var request = new PruneRequest(time, WhoIs(parsed), parsed.GetValue(archive) ?? log.Archive);
            var note = await Pruner.PruneAsync(log, request, logger, CancellationToken.None);
            CommandLine.Say(note?.Text ?? $"The log has no change from before {time:u} at its start, so nothing was pruned.");
            return ExitCode.Success;
        });
        return command;
    }

    public static Command Erase()
    {
        var table = AuditCommand.TableArgument();
        var key = AuditCommand.KeyArgument();
        var reason = new Option<string>("--reason")
        {
            Description = "The reason, which the log keeps. Leave the row's values out of it.",
            HelpName = "TEXT",
            Required = true,
        };
        var command = new Command("erase", "Take one row's key and values out of the log, its archives and the dead letters.")
        {
            table, key, reason, By, AuditCommand.Archives, CommandLine.Yes, CommandLine.Sink, CommandLine.Config,
        };
        command.SetAction(async (parsed, _) =>
        {
            using var logging = new Logging();
            var config = ConfigFile.Load(parsed.GetRequiredValue(CommandLine.Config), logging.Logger);
            var log = AuditCommand.LogOf(parsed, config.Pipeline).Options;
            var why = Checked(parsed.GetRequiredValue(reason), reason.Name);
            var request = new EraseRequest(parsed.GetRequiredValue(table), parsed.GetRequiredValue(key), WhoIs(parsed), why)
            {
                Archives = parsed.GetValue(AuditCommand.Archives) ?? [],
                DeadLetters = config.DeadLetters.Values,
            };
            if (!CommandLine.IsConfirmed(parsed, "This removes the row's key and values from the audit log for good."))
                return ExitCode.Failure;

            var result = await Eraser.EraseAsync(log, request, logging.Logger, CancellationToken.None);
            var note = result.Record is { } record ? $" Record {record:N0} says so." : "";
            CommandLine.Say($"Erased {result.Records:N0} record(s) and {result.Letters:N0} dead letter(s).{note}");
            result.Warnings.ForEach(logging.Logger.Notice);
            return result.Problem is { } problem ? throw new CdcException(CdcErrorKind.Failure, problem) : ExitCode.Success;
        });
        return command;
    }

    private static string WhoIs(ParseResult parsed) =>
        parsed.GetValue(By) is { } name ? Checked(name, By.Name) : $"{Environment.UserName}@{Environment.MachineName}";

    private static string Checked(string text, string option) => string.IsNullOrWhiteSpace(text) || text.Length > LongestText
        ? throw new CdcException(CdcErrorKind.Configuration, $"{option} needs a text of 1 to {LongestText} characters.")
        : text;
}
